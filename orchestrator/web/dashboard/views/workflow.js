// One workflow: its shape, its attempts, where it runs, and what can be done to it.

import { at, post } from "../lib/api.js";
import { duration, NOTHING, plural, size } from "../lib/format.js";
import { useLive } from "../lib/live.js";
import { link } from "../lib/router.js";
import { Action } from "../parts/action.js";
import { Card, Elapsed, Heading, Loaded, When } from "../parts/layout.js";
import { Badge, Progress, standing } from "../parts/status.js";
import { Table } from "../parts/table.js";
import { html } from "../vendor/preact.js";
import { Graph } from "./graph.js";
import { Recover } from "./recover.js";
import { Timeline } from "./timeline.js";

export function Lasted({ workflow: { started_at, ended_at, settled } }) {
  if (ended_at && started_at) return duration((new Date(ended_at) - new Date(started_at)) / 1000);
  return started_at && !settled ? html`<${Elapsed} since=${started_at} />` : NOTHING;
}

export function Workflow({ id }) {
  const query = useLive(at`workflows/${id}`);
  return html`<${Loaded} query=${query}>${(workflow) => html`<${Page} workflow=${workflow} />`}<//>`;
}

function Page({ workflow }) {
  const path = `workflows/${workflow.id}`;
  const title = html`${workflow.name} <${Badge} status=${standing(workflow)} />`;
  const note = html`#${workflow.id}, run ${workflow.run_id} · started <${When} time=${workflow.started_at} />
    ${" · "}<${Lasted} workflow=${workflow} /> · ${workflow.folder}`;
  const jobs = html`<a href=${link("history", "", { workflow_id: workflow.id })}>List its jobs</a>`;
  return html`
    <${Heading} title=${title} note=${note}><${Actions} workflow=${workflow} path=${path} /><//>
    <${Card} title="Graph" aside=${jobs}>
      <div class="padded"><${Progress} counts=${workflow.counts} /></div>
      <${Loaded} query=${useLive(`${path}/stages`)}>${(stages) => html`<${Graph} stages=${stages} />`}<//>
    <//>
    <${Timeline} path=${path} />
    <${Hosts} workflow=${workflow} path=${path} />`;
}

function Actions({ workflow: { state, counts }, path }) {
  const hasFailures = Boolean(counts.failed || counts.terminated || counts.pending_failed);
  const told = (route, text) => () => post(`${path}/${route}`).then(() => text);
  async function retry() {
    const reset = await post(`${path}/reset_status?failed_only=true`);
    await post(`${path}/start`);
    return `Running ${plural(reset.jobs.length, "job")} again.`;
  }
  const isStill = state === "created" || state === "paused";
  return html`
    ${
      isStill &&
      html`<${Action} name=${state === "paused" ? "Resume" : "Start"} kind="primary"
      act=${told("start", "It is going.")} />`
    }
    ${(hasFailures || counts.canceled > 0) && html`<${Action} name="Retry failed" act=${retry} />`}
    ${hasFailures && html`<${Recover} path=${path} />`}
    ${
      state !== "done" &&
      html`<${Action} name="Cancel" kind="danger" act=${told("cancel", "It is canceled.")}
      asks="This stops its running jobs, and cancels all that are left." />`
    }`;
}

const ALLOCATIONS = [
  ["State", (one) => html`<${Badge} status=${one.state} />`],
  ["Scheduler", (one) => one.scheduler],
  ["Slurm job", (one) => one.slurm_job_id ?? NOTHING],
  ["Note", (one) => one.note ?? NOTHING, "wide minor muted"],
  ["Requested", (one) => html`<${When} time=${one.created_at} />`, "number minor"],
];
const RUNNERS = [
  ["State", (one) => html`<${Badge} status=${one.state} />`],
  ["Runner", (one) => one.id, "wide"],
  [
    "Offers",
    (one) => `${plural(one.cpus, "CPU")}, ${size(one.memory)}, ${plural(one.gpus.length, "GPU")}`,
    "minor",
  ],
  ["Jobs in all", (one) => one.running_jobs, "number"],
  ["Seen", (one) => html`<${When} time=${one.last_seen} />`, "number minor"],
];

function Hosts({ workflow, path }) {
  const allocations = useLive(`${path}/allocations`).data ?? [];
  const serves = (one) =>
    one.workflow_id === workflow.id || !(one.workflow_id || workflow.on_slurm);
  const runners = useLive("runners").data?.filter(serves) ?? [];
  const none = workflow.on_slurm
    ? "No runner is connected. One starts in each allocation."
    : "It runs on the supervisor's machine. Add a host with `orch runner --url URL`.";
  return html`
    <${Card} title="Allocations and runners">
      ${allocations.length > 0 && html`<${Table} columns=${ALLOCATIONS} rows=${allocations} />`}
      <${Table} columns=${RUNNERS} rows=${runners} empty=${none} />
    <//>`;
}

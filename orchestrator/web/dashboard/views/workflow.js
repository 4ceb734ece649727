// One workflow: what is wrong with it, its shape, its jobs, and what can be done to it.

import { at, post, request } from "../lib/api.js";
import { duration, NOTHING, plural, size } from "../lib/format.js";
import { useLive } from "../lib/live.js";
import { go, link } from "../lib/router.js";
import { Action } from "../parts/action.js";
import { Card, Heading, Loaded, When } from "../parts/layout.js";
import { Badge, Progress, refined, standing } from "../parts/status.js";
import { Table } from "../parts/table.js";
import { html } from "../vendor/preact.js";
import { lasted } from "../workflow/duration.js";
import { inputChips } from "../workflow/inputs.js";
import { Jobs, Results } from "../workflow/jobs.js";
import { StartAgain, ViewSource } from "../workflow/source.js";
import { Trouble } from "../workflow/trouble.js";
import { Graph } from "./graph.js";
import { Recover } from "./recover.js";
import { Timeline } from "./timeline.js";

export function Workflow({ id }) {
  const query = useLive(at`workflows/${id}`);
  return html`<${Loaded} query=${query}>${(workflow) => html`<${Page} workflow=${workflow} />`}<//>`;
}

function Page({ workflow }) {
  const path = `workflows/${workflow.id}`;
  const title = html`${workflow.name} <span class="muted">#${workflow.id}</span> <${Badge} status=${standing(workflow)} />`;
  const hasInputs = Object.keys(workflow.inputs).length > 0;
  return html`
    <${Heading} title=${title} note=${html`<${Note} workflow=${workflow} />`}>
      <${Actions} workflow=${workflow} path=${path} />
    <//>
    <${Trouble} workflow=${workflow} />
    ${hasInputs && html`<section class="given" aria-label="Inputs"><h2>Inputs</h2>${inputChips(workflow.inputs)}</section>`}
    <${Card} title="Graph">
      <div class="padded"><${Progress} counts=${refined(workflow)} /></div>
      <${Loaded} query=${useLive(`${path}/stages`)}>${(stages) => html`<${Graph} stages=${stages} />`}<//>
    <//>
    <${Results} path=${path} />
    <${Timeline} path=${path} />
    <${Hosts} workflow=${workflow} path=${path} />
    <${Jobs} workflow=${workflow} />`;
}

function Note({ workflow }) {
  const { name, run_id, started_at, duration_secs, time_left_secs, settled, folder } = workflow;
  const parts = [
    isListed(workflow) && html`<a href=${link("pipelines", name)}>All its runs</a>`,
    run_id > 1 && `reinitialized ${plural(run_id - 1, "time")}`,
    started_at && html`started <${When} time=${started_at} />`,
    duration_secs && `${settled ? "took" : "has run for"} ${lasted(workflow)}`,
    time_left_secs && `about ${duration(time_left_secs)} left`,
    folder,
  ];
  return parts.filter(Boolean).flatMap((part, place) => (place ? [" · ", part] : [part]));
}

/** A call to an agent, or a single run, belongs to no pipeline. */
const isListed = (workflow) => !(workflow.is_direct || workflow.is_one_off);

function Actions({ workflow, path }) {
  const { id, name, state, counts, settled } = workflow;
  const hasFailures = Boolean(counts.failed || counts.terminated || counts.pending_failed);
  const told = (route, text) => () => post(`${path}/${route}`).then(() => text);
  async function retry() {
    const reset = await post(`${path}/reset_status?failed_only=true`);
    await post(`${path}/start`);
    return `Running ${plural(reset.jobs.length, "job")} again.`;
  }
  async function remove() {
    await request("DELETE", path);
    go(link("workflows"));
    return `Deleted ${name} #${id}.`;
  }
  const isStill = state === "created" || state === "paused";
  const isFailed = ["failed", "canceled"].includes(standing(workflow));
  return html`
    ${
      isStill &&
      html`<${Action} name=${state === "paused" ? "Resume" : "Start"} kind="primary"
      act=${told("start", "It is going.")} />`
    }
    ${
      state === "active" &&
      !settled &&
      html`<${Action} name="Pause" act=${told("pause", "It is paused.")}
      asks="This stops its running jobs. They start over when you resume it, and use up no retry." />`
    }
    ${(hasFailures || counts.canceled > 0) && html`<${Action} name="Retry failed" kind=${isFailed ? "primary" : null} act=${retry} />`}
    ${hasFailures && html`<${Recover} path=${path} />`}
    ${isListed(workflow) && html`<${StartAgain} workflow=${workflow} /><${ViewSource} workflow=${workflow} />`}
    ${
      state !== "done" &&
      html`<${Action} name="Cancel" kind="danger" act=${told("cancel", "It is canceled.")}
      asks="This stops its running jobs, and cancels all that are left." />`
    }
    ${
      settled &&
      state !== "active" &&
      html`<${Action} name="Delete" kind="danger" act=${remove}
      asks="This forgets ${name} #${id}, with its jobs, results and worktrees. It cannot be undone. Its log files stay." />`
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
    one.workflow_id === workflow.id || !(one.workflow_id || workflow.on_slurm || workflow.settled);
  const runners = useLive("runners").data?.filter(serves) ?? [];
  if (!allocations.length && !runners.length) return null;
  return html`
    <${Card} title=${allocations.length ? "Allocations and runners" : "Runners"}>
      ${allocations.length > 0 && html`<${Table} columns=${ALLOCATIONS} rows=${allocations} />`}
      ${runners.length > 0 && html`<${Table} columns=${RUNNERS} rows=${runners} />`}
    <//>`;
}

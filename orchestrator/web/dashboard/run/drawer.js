// Everything about one run, over whichever view it was opened from.

import { at, post } from "../lib/api.js";
import { duration, NOTHING, size } from "../lib/format.js";
import { useLive } from "../lib/live.js";
import { changed, go, link, runLink } from "../lib/router.js";
import { Action } from "../parts/action.js";
import { Decide } from "../parts/approvals.js";
import { Dialog } from "../parts/dialog.js";
import { Choices, Facts, flattened, Loaded, Preformatted, When, Words } from "../parts/layout.js";
import { nameOf, statusOf, Took } from "../parts/runs.js";
import { Badge, lookOf } from "../parts/status.js";
import { Table } from "../parts/table.js";
import { html } from "../vendor/preact.js";
import { AiReport } from "./ai.js";
import { endingOf } from "./attempts.js";
import { Diff } from "./diff.js";
import { Output } from "./output.js";
import { Resources } from "./resources.js";

const TABS = { Summary, Output, Diff, Command, Metadata, Resources };
const RETRYABLE = ["failed", "timeout", "killed", "canceled", "pending_failed"];
const RETURNING = ["agent_call", "python"];
const GOING = ["queued", "retrying", "dispatched", "running"];

export function RunDrawer({ id, tab }) {
  const query = useLive(at`runs/${id}`);
  const why = useLive(at`jobs/${id}/why`);
  const run = query.data;
  const tabs = Object.keys(TABS).filter((one) => one !== "Diff" || run?.kind === "prompt");
  const name = tabs.find((one) => one === tab) ?? "Summary";
  const title = run && html`<${Badge} status=${statusOf(run)} /><span>${nameOf(run)}</span>`;
  return html`
    <${Dialog} name="Run ${id}" title=${title} kind="drawer" onClose=${() => go(changed({ run: "", tab: "" }))}>
      <${Loaded} query=${query.data ? why : query}>
        ${(found) => html`
          <div class="toolbar">
            <${Choices} name="Sections" options=${tabs} value=${name}
              onChange=${(next) => go(runLink(id, next), { replaces: true })} />
            <${Actions} run=${run} />
          </div>
          <div class="panel" tabindex="0" role="group" aria-label="${name} section"><${TABS[name]} run=${run} why=${found} /></div>`}
      <//>
    <//>`;
}

function Actions({ run }) {
  async function rerun() {
    const made = await post(`runs/${run.id}/rerun`);
    go(runLink(made.id));
    return `Started run ${made.id}.`;
  }
  const retry = async () => `Queued attempt ${(await post(`runs/${run.id}/retry`)).attempt_id}.`;
  const kill = async () => `Run ${(await post(`runs/${run.id}/kill`)).id} was told to stop.`;
  const isGoing = GOING.includes(run.status);
  return html`
    <div class="actions">
      ${run.prompt && html`<a class="button" href=${link("prompts", run.prompt)}>Open Prompt</a>`}
      ${run.schedule && html`<a class="button" href=${link("schedules", run.schedule)}>Open Schedule</a>`}
      ${statusOf(run) === "awaiting_approval" && html`<${Decide} job=${run} />`}
      ${!isGoing && html`<${Action} name="Rerun" act=${rerun} />`}
      ${RETRYABLE.includes(run.status) && html`<${Action} name="Retry" kind="primary" act=${retry} />`}
      ${
        isGoing &&
        html`<${Action} name="Kill" kind="danger" act=${kill}
        asks="This ends the run, and cancels whatever depends on it." />`
      }
    </div>`;
}

const ATTEMPTS = [
  [
    "Attempt",
    (one) => (one.run_id > 1 ? `${one.attempt_id} of run ${one.run_id}` : one.attempt_id),
    "named",
  ],
  ["Result", (one) => html`<${Badge} status=${endingOf(one)} />`],
  ["Error", (one) => one.error ?? NOTHING, "wide muted"],
  ["Started", (one) => html`<${When} time=${one.started_at} />`, "number"],
  ["Duration", (one) => html`<${Took} run=${one} />`, "number"],
  ["Exit", (one) => one.exit_code ?? NOTHING, "number"],
];

function Summary({ run, why }) {
  const facts = {
    Started: html`<${When} time=${run.started_at} />`,
    Duration: html`<${Took} run=${run} />`,
    "Exit code": run.exit_code,
    "CPU time": run.cpu_secs && duration(run.cpu_secs),
    "Peak memory": run.peak_memory_bytes && size(run.peak_memory_bytes),
    Trigger: run.trigger,
    Profile: run.profile && html`<a href=${link("profiles", run.profile)}>${run.profile}</a>`,
    Agent: run.agent && html`<a href=${link("agents", run.agent)}>${run.agent}</a>`,
    Workflow:
      run.workflow && html`<a href=${link("workflows", run.workflow_id)}>${run.workflow}</a>`,
    Window: run.scheduled_for && html`<${When} time=${run.scheduled_for} />`,
    "Rerun of": run.rerun_of && html`<a href=${runLink(run.rerun_of)}>run ${run.rerun_of}</a>`,
    Workspace: run.workspace,
    "In place of": run.fallback_from,
    Branch: run.branch,
    Session: run.session_id,
  };
  const others = [...why.waiting_for, ...why.caused_by];
  return html`
    <p class="notice reason ${lookOf(statusOf(run)).tone}">
      <span><${Words} text=${why.reason} /></span>
      ${others.map((job) => html`<a href=${runLink(job.id)}>${job.name}</a>`)}
    </p>
    ${run.kind === "prompt" && html`<${AiReport} run=${run} />`}
    ${RETURNING.includes(run.kind) && run.status === "completed" && html`<${Result} id=${run.id} />`}
    <${Facts} of=${facts} />
    ${why.stderr_tail.length > 0 && html`<h3>The end of its stderr</h3><${Preformatted} name="The end of stderr" text=${why.stderr_tail.join("\n")} />`}
    <h3>Attempts</h3>
    <${Table} columns=${ATTEMPTS} rows=${why.attempts.slice(-50)} rowKey=${(one) => one.started_at}
      empty="It has not started." />`;
}

function Result({ id }) {
  const found = useLive(`jobs/${id}/result`).data;
  return found
    ? html`<h3>Its result</h3><${Preformatted} name="Result" text=${found.data} />`
    : null;
}

function Command({ run }) {
  return html`
    <h3>${run.agent ? "Agent and action" : "Command"}${run.pty && ", on a terminal"}</h3>
    <${Preformatted} name="Command" text=${run.command} />
    ${run.prompt_text && html`<h3>The prompt, as it was sent</h3><${Preformatted} name="Prompt" text=${run.prompt_text} />`}`;
}

function Metadata({ run, why }) {
  const { stdout, stderr, runner } = why.attempts.at(-1) ?? {};
  const all = { ...run, command: null, prompt_text: null, stdout, stderr, runner };
  return html`<div class="listed"><${Facts} of=${flattened(all)} /></div>`;
}

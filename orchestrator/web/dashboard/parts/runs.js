// The table of runs, which several views show.

import { duration, folder, NOTHING, size } from "../lib/format.js";
import { runLink } from "../lib/router.js";
import { html } from "../vendor/preact.js";
import { Elapsed, When } from "./layout.js";
import { Badge, lookOf } from "./status.js";
import { Table } from "./table.js";

export const Took = ({ run }) =>
  run.started_at && !run.ended_at
    ? html`<${Elapsed} since=${run.started_at} />`
    : duration(run.duration_secs);

const name = (run) => html`
  <span title=${run.name}>${run.name}</span>
  ${run.workflow && html`<span class="muted aside">${run.workflow}</span>`}`;

const usage = (run) =>
  run.cpu_secs == null ? NOTHING : `${duration(run.cpu_secs)} · ${size(run.peak_memory_bytes)}`;

const COLUMNS = [
  ["Status", (run) => html`<${Badge} status=${run.status} />`],
  ["Run", name, "main wide"],
  ["Prompt", (run) => run.prompt ?? run.prompt_text ?? NOTHING, "minor clipped"],
  ["Profile", (run) => run.profile ?? NOTHING, "minor clipped"],
  ["Trigger", (run) => run.trigger, "minor"],
  [
    "Workspace",
    (run) => html`<span title=${run.workspace}>${folder(run.workspace)}</span>`,
    "minor clipped",
  ],
  ["Why", (run) => run.note ?? NOTHING, "minor wide muted"],
  ["Started", (run) => html`<${When} time=${run.started_at} />`, "number"],
  ["Duration", (run) => html`<${Took} run=${run} />`, "number lesser"],
  ["Exit", (run) => run.exit_code ?? NOTHING, "number minor"],
  ["CPU · memory", usage, "number minor"],
];

/** `only` names the columns that come after the first two. Without it, all but "Why" do. */
export function Runs({ runs, only, empty }) {
  const isShown = ([title], place) => place < 2 || (only ? only.includes(title) : title !== "Why");
  return html`<${Table} columns=${COLUMNS.filter(isShown)} rows=${runs} empty=${empty}
    linkOf=${(run) => runLink(run.id)} toneOf=${(run) => lookOf(run.status).tone} />`;
}

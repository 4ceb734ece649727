// The table of runs, which several views show.

import { count, duration, folder, NOTHING, size } from "../lib/format.js";
import { runLink } from "../lib/router.js";
import { html } from "../vendor/preact.js";
import { Elapsed, When } from "./layout.js";
import { Badge, lookOf } from "./status.js";
import { ordersOf, Table } from "./table.js";

export const Took = ({ run }) =>
  run.started_at && !run.ended_at
    ? html`<${Elapsed} since=${run.started_at} />`
    : duration(run.duration_secs);

export const dollars = (amount) => `$${amount.toFixed(amount > 0 && amount < 0.1 ? 4 : 2)}`;

export const statusOf = (run) => (run.reason === "awaiting_approval" ? run.reason : run.status);

/** A call to an agent is named after its action, which says little without the agent. */
export const nameOf = ({ name, agent }) =>
  agent && !name.startsWith(`${agent} `) ? `${agent}: ${name}` : name;

const name = (run) => html`
  <span title=${nameOf(run)}>${nameOf(run)}</span>
  ${run.workflow && html`<span class="muted aside">${run.workflow}</span>`}`;

const joined = (...parts) => parts.filter(Boolean).join(" · ") || NOTHING;

const usage = ({ cpu_secs, peak_memory_bytes }) =>
  joined(cpu_secs != null && duration(cpu_secs), peak_memory_bytes && size(peak_memory_bytes));

const spent = ({ tokens, cost_usd }) =>
  joined(tokens && count(tokens.input + tokens.output), cost_usd != null && dollars(cost_usd));

const ifStarted = (show) => (run) => (run.started_at ? show(run) : NOTHING);

const COLUMNS = [
  ["Status", (run) => html`<${Badge} status=${statusOf(run)} />`],
  ["Run", name, "main wide", "name"],
  ["Prompt", (run) => run.prompt ?? run.prompt_text ?? NOTHING, "minor clipped short"],
  ["Profile", (run) => run.profile ?? NOTHING, "named clipped short"],
  ["Trigger", (run) => run.trigger, "minor"],
  [
    "Workspace",
    (run) => html`<span title=${run.workspace}>${folder(run.workspace)}</span>`,
    "minor clipped short",
  ],
  ["Why", (run) => run.note ?? NOTHING, "wide muted"],
  ["Started", ifStarted((run) => html`<${When} time=${run.started_at} />`), "number", "started"],
  ["Duration", ifStarted((run) => html`<${Took} run=${run} />`), "number", "duration"],
  ["Exit", (run) => run.exit_code ?? NOTHING, "number"],
  ["CPU · memory", usage, "number minor", "memory"],
  ["Tokens · cost", spent, "number"],
];
const FOR_AI_RUNS = ["Prompt", "Profile", "Tokens · cost"];
export const RUN_ORDERS = ordersOf(COLUMNS);

/** `only` names the columns that come after the first two. Without it, all but "Why" do. */
export function Runs({ runs, only, empty, sorting }) {
  const isWanted = (title) => (only ? only.includes(title) : title !== "Why");
  const isUseful = (title, cell) =>
    !FOR_AI_RUNS.includes(title) || runs.some((run) => cell(run) !== NOTHING);
  const isShown = ([title, cell], place) => place < 2 || (isWanted(title) && isUseful(title, cell));
  return html`<${Table} columns=${COLUMNS.filter(isShown)} rows=${runs} empty=${empty} sorting=${sorting}
    linkOf=${(run) => runLink(run.id)} toneOf=${(run) => lookOf(statusOf(run)).tone} />`;
}

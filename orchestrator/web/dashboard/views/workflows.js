// The list of workflows, newest first.

import { queryOf } from "../lib/api.js";
import { count } from "../lib/format.js";
import { useLive } from "../lib/live.js";
import { changed, link } from "../lib/router.js";
import { Card, Heading, Loaded, When } from "../parts/layout.js";
import { List } from "../parts/list.js";
import { Badge, lookOf, Progress, refined, standing } from "../parts/status.js";
import { Table } from "../parts/table.js";
import { html } from "../vendor/preact.js";
import { lasted } from "../workflow/duration.js";
import { inputChips, inputWords } from "../workflow/inputs.js";
import { NewWorkflow } from "./new-workflow.js";
import { Workflow } from "./workflow.js";

const SEARCHED = 1000;
const PAGE = 200; // As many as a List shows.
export const NO_WORKFLOWS = "No workflows yet. Press New workflow, or run `orch submit FILE`.";

const STATUS = ["Status", (one) => html`<${Badge} status=${standing(one)} />`, "", standing];
const NAME = [
  "Workflow",
  (one) => html`${one.name}<span class="muted aside">#${one.id}</span>`,
  "main clipped",
  (one) => one.name,
];
const NUMBER = ["Run", (one) => `#${one.id}`, "main", (one) => one.id];
const INPUTS = [
  "Inputs",
  (one) => inputChips(one.inputs),
  "wide",
  (one) => inputWords(one.inputs).join() || null,
];
const FIGURES = [
  ["Jobs", (one) => html`<${Progress} counts=${refined(one)} />`, "wide"],
  [
    "Started",
    (one) => html`<${When} time=${one.started_at} />`,
    "number",
    (one) => one.started_at && Date.parse(one.started_at),
  ],
  ["Duration", lasted, "number", (one) => one.duration_secs],
];
const ROWS = {
  linkOf: (one) => link("workflows", one.id),
  toneOf: (one) => lookOf(standing(one)).tone,
  empty: NO_WORKFLOWS,
};

export const WorkflowTable = ({ workflows }) =>
  html`<${Table} columns=${[STATUS, NAME, ...FIGURES]} rows=${workflows} ...${ROWS} />`;

export function WorkflowList({ workflows, isOfOneName }) {
  const hasInputs = workflows.some((one) => Object.keys(one.inputs).length);
  const columns = [STATUS, isOfOneName ? NUMBER : NAME, ...(hasInputs ? [INPUTS] : []), ...FIGURES];
  const filters = { status: standing, ...(isOfOneName ? {} : { pipeline: (one) => one.name }) };
  return html`
    <${List} columns=${columns} rows=${workflows} filters=${filters} ...${ROWS}
      placeholder=${isOfOneName ? "Search the inputs of these runs" : "Search names and inputs"}
      textOf=${(one) => [one.name, `#${one.id}`, ...inputWords(one.inputs)]} />`;
}

export const NewButton = () =>
  html`<a class="button primary" href=${link("workflows", "new")}>New workflow</a>`;

export const Pages = ({ before, next }) =>
  [
    next && html`<a class="button" href=${changed({ before: next })}>Older</a>`,
    before && html`<a class="button" href=${changed({ before: "" })}>Newest</a>`,
  ].filter(Boolean);

export function Workflows({ id, query }) {
  if (id === "new")
    return html`<${NewWorkflow} key="${query.from} ${query.file}" query=${query} />`;
  return id ? html`<${Workflow} key=${id} id=${id} />` : html`<${All} query=${query} />`;
}

/** A search, a filter or an order covers more workflows than a page shows. */
function All({ query: { before, search, status, pipeline, sort } }) {
  const size = search || status || pipeline || sort ? SEARCHED : PAGE;
  const page = useLive(`workflows${queryOf({ before, limit: size + 1 })}`, { keepsOld: true });
  const next = page.data?.length === size + 1 && page.data[size - 1].id;
  const note =
    next &&
    size === SEARCHED &&
    `This covers ${count(size)} workflows. Press Older for the next ones.`;
  return html`
    <${Heading} title="Workflows" note=${note}><${NewButton} /><//>
    <${Card}>
      <${Loaded} query=${page}>${(found) => html`<${WorkflowList} workflows=${found.slice(0, size)} />`}<//>
    <//>
    <div class="actions"><${Pages} before=${before} next=${next} /></div>`;
}

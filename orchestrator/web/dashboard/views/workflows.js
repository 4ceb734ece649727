import { queryOf } from "../lib/api.js";
import { useLive } from "../lib/live.js";
import { link } from "../lib/router.js";
import { Card, Heading, Loaded, When } from "../parts/layout.js";
import { Badge, Progress, standing } from "../parts/status.js";
import { Table } from "../parts/table.js";
import { html } from "../vendor/preact.js";
import { Lasted, Workflow } from "./workflow.js";

const PAGE = 50;
const COLUMNS = [
  ["Status", (one) => html`<${Badge} status=${standing(one)} />`],
  [
    "Workflow",
    (one) => html`${one.name}<span class="muted aside">#${one.id}</span>`,
    "main clipped",
  ],
  ["Progress", (one) => html`<${Progress} counts=${one.counts} />`, "wide"],
  ["Started", (one) => html`<${When} time=${one.started_at} />`, "number minor"],
  ["Duration", (one) => html`<${Lasted} workflow=${one} />`, "number minor"],
];

export const WorkflowTable = ({ workflows }) => html`
  <${Table} columns=${COLUMNS} rows=${workflows} linkOf=${(one) => link("workflows", one.id)}
    empty="No workflows yet. Start one with \`orch submit FILE\`." />`;

export const Workflows = ({ id, query }) =>
  id ? html`<${Workflow} key=${id} id=${id} />` : html`<${List} before=${query.before} />`;

function List({ before }) {
  const page = useLive(`workflows${queryOf({ before, limit: PAGE + 1 })}`);
  const older =
    page.data?.length > PAGE && link("workflows", "", { before: page.data[PAGE - 1].id });
  return html`
    <${Heading} title="Workflows" />
    <${Card}>
      <${Loaded} query=${page}>${(found) => html`<${WorkflowTable} workflows=${found.slice(0, PAGE)} />`}<//>
    <//>
    <div class="actions">
      ${before && html`<a class="button" href=${link("workflows")}>Newest</a>`}
      ${older && html`<a class="button" href=${older}>Older</a>`}
    </div>`;
}

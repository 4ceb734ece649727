// The pipelines. Each is all the workflows that have one name.

import { count, duration, label, moment, NOTHING } from "../lib/format.js";
import { useLive } from "../lib/live.js";
import { link } from "../lib/router.js";
import { Icon } from "../parts/icon.js";
import { Card, Heading, Loaded, When } from "../parts/layout.js";
import { List } from "../parts/list.js";
import { Badge, lookOf, standing } from "../parts/status.js";
import { html } from "../vendor/preact.js";
import { usualDuration } from "../workflow/duration.js";
import { Pipeline } from "./pipeline.js";
import { NewButton, NO_WORKFLOWS } from "./workflows.js";

const MOST = 1000;
const statusOf = (one) => standing(one.latest[0]);
const startOf = ({ latest: [last] }) => last.started_at;

function result(workflow) {
  const { tone, icon } = lookOf(standing(workflow));
  const text = `#${workflow.id}, ${moment(workflow.created_at)}: ${label(standing(workflow))}`;
  return html`<a class="result ${tone}" href=${link("workflows", workflow.id)} title=${text} aria-label=${text}><${Icon} name=${icon} /></a>`;
}

const schedule = (one) =>
  one.schedule ? html`<a href=${link("schedules", one.schedule)}>${one.schedule}</a>` : NOTHING;

const COLUMNS = [
  ["Latest", (one) => html`<${Badge} status=${statusOf(one)} />`, "", statusOf],
  ["Pipeline", (one) => one.name, "main wide", (one) => one.name],
  ["Recent runs", (one) => one.latest.toReversed().map(result), "wide"],
  ["Schedule", schedule, "clipped named", (one) => one.schedule],
  ["Runs", (one) => count(one.total), "number", (one) => one.total],
  [
    "Usually takes",
    (one) => duration(usualDuration(one.latest)),
    "number",
    (one) => usualDuration(one.latest),
  ],
  [
    "Started",
    (one) => html`<${When} time=${startOf(one)} />`,
    "number",
    (one) => startOf(one) && Date.parse(startOf(one)),
  ],
];

export const Pipelines = ({ id, query }) =>
  id ? html`<${Pipeline} key=${id} name=${id} before=${query.before} />` : html`<${All} />`;

function All() {
  const query = useLive(`pipelines?limit=${MOST}`);
  const list = (rows) => html`
    <${List} rows=${rows} columns=${COLUMNS} rowKey=${(one) => one.name} placeholder="Search pipelines"
      textOf=${(one) => [one.name, one.schedule]} filters=${{ status: statusOf }} empty=${NO_WORKFLOWS}
      linkOf=${(one) => link("pipelines", one.name)} toneOf=${(one) => lookOf(statusOf(one)).tone} />`;
  const more =
    query.data?.length === MOST ? ` These are the ${count(MOST)} that were used last.` : "";
  return html`
    <${Heading} title="Pipelines" note="A pipeline is all the workflows that have one name.${more}"><${NewButton} /><//>
    <${Card}><${Loaded} query=${query}>${list}<//><//>`;
}

import { When } from "../parts/layout.js";
import { LastRun, NamedList } from "../parts/named-list.js";
import { RunNow } from "../parts/starter.js";
import { html } from "../vendor/preact.js";

const COLUMNS = [
  ["Name", (one) => one.name, "main clipped", (one) => one.name],
  ["Text", (one) => one.text.slice(0, 300), "wide muted"],
  ["Last run", (one) => html`<${LastRun} prompt=${one.name} />`, "named"],
  [
    "Changed",
    (one) => html`<${When} time=${one.updated_at} />`,
    "number",
    (one) => Date.parse(one.updated_at),
  ],
  ["", (one) => html`<${RunNow} prompt=${one.name} />`, "buttons"],
];
const EDITOR = {
  fields: () => [{ key: "text", name: "Text", type: "lines", rows: 14, required: true }],
};

export const Prompts = ({ id }) => html`
  <${NamedList} noun="prompt" title="Prompts" id=${id} columns=${COLUMNS} editor=${EDITOR}
    textOf=${(one) => [one.name, one.text]}
    note="A run keeps the text that it was sent, whatever is edited later."
    empty="No prompts yet. Press New prompt, or run \`orch prompt add NAME --file FILE\`." />`;

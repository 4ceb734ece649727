// The health of each circuit, one in detail, and the dead letters.

import { at, post } from "../lib/api.js";
import { duration, NOTHING } from "../lib/format.js";
import { useLive } from "../lib/live.js";
import { link, runLink } from "../lib/router.js";
import { Action } from "../parts/action.js";
import { Form } from "../parts/form.js";
import {
  Card,
  Countdown,
  Facts,
  flattened,
  Heading,
  Loaded,
  Problem,
  When,
} from "../parts/layout.js";
import { Runs } from "../parts/runs.js";
import { Badge, lookOf } from "../parts/status.js";
import { Table } from "../parts/table.js";
import { html, useState } from "../vendor/preact.js";

export function ResetCircuit({ name }) {
  const reset = () =>
    post(at`agents/${name}/reset`).then(() => `The circuit of ${name} is closed.`);
  return html`<${Action} name="Reset" act=${reset} />`;
}

const circuit = (one) =>
  one.circuit_open_until
    ? html`open, probe <${Countdown} until=${one.circuit_open_until} then="is next" />`
    : "closed";

const HEALTH = [
  ["Health", (one) => html`<${Badge} status=${one.health} />`],
  ["Name", (one) => one.agent_id, "main wide"],
  ["Circuit", circuit, "lesser"],
  ["Failures in a row", (one) => one.consecutive_failures, "number minor"],
  ["Last success", (one) => html`<${When} time=${one.last_success_at} />`, "number minor"],
  ["Last failure", (one) => html`<${When} time=${one.last_failure_at} />`, "number minor"],
  [
    "",
    (one) => one.health !== "healthy" && html`<${ResetCircuit} name=${one.agent_id} />`,
    "buttons",
  ],
];

const requeue = (task) => () =>
  post(`dead_letters/${task.id}/requeue`).then(() => "It is queued again.");
const DEAD_LETTERS = [
  ["Agent", (task) => task.agent_id, "clipped"],
  ["Task", (task) => task.name, "main clipped"],
  [
    "Last error",
    (task) => `${task.last_error.code}: ${task.last_error.message}`,
    "wide minor muted",
  ],
  ["Attempts", (task) => task.attempt_id, "number minor"],
  ["", (task) => html`<${Action} name="Requeue" act=${requeue(task)} />`, "buttons"],
];

export function Agents({ id }) {
  const [agents, letters] = [useLive("agents"), useLive("dead_letters")];
  if (id)
    return html`<${Agent} key=${id} name=${id} health=${agents.data?.find((one) => one.agent_id === id)} />`;
  return html`
    <${Heading} title="Agents" note="Each agent, profile and named service has a circuit." />
    <${Card}>
      <${Loaded} query=${agents}>
        ${(rows) => html`<${Table} columns=${HEALTH} rows=${rows} rowKey=${(one) => one.agent_id}
          linkOf=${(one) => link("agents", one.agent_id)} toneOf=${(one) => lookOf(one.health).tone} />`}
      <//>
    <//>
    <${Card} title="Dead letters" aside=${letters.data?.length > 200 && `The latest 200 of ${letters.data.length}`}>
      <${Loaded} query=${letters}>
        ${(rows) => html`<${Table} columns=${DEAD_LETTERS} rows=${rows.slice(-200).reverse()}
          linkOf=${(task) => runLink(task.job_id)} empty="None. A call that fails for good waits here to be requeued." />`}
      <//>
    <//>`;
}

function Agent({ name, health }) {
  const settings = useLive(at`agents/${name}/settings`);
  const calls = useLive(at`runs?agent=${name}&limit=50`);
  const took = (calls.data?.items ?? [])
    .flatMap((run) => run.duration_secs ?? [])
    .sort((a, b) => a - b);
  const latency = (part) =>
    took.length ? duration(took[Math.ceil(part * took.length) - 1]) : NOTHING;
  const facts = health && {
    Circuit: circuit(health),
    "Failures in a row": health.consecutive_failures,
    "Last success": html`<${When} time=${health.last_success_at} />`,
    "Last failure": html`<${When} time=${health.last_failure_at} />`,
    "Median latency": latency(0.5),
    "95th percentile": latency(0.95),
  };
  if (settings.error) return html`<${Problem} text=${settings.error} />`;
  const all = html`<a href=${link("history", "", { agent: name })}>See all</a>`;
  return html`
    <${Heading} title=${html`${name} ${health && html`<${Badge} status=${health.health} />`}`} note=${settings.data?.kind}>
      <${ResetCircuit} name=${name} />
    <//>
    ${facts && html`<${Card}><div class="padded"><${Facts} of=${facts} /></div><//>`}
    <${Card} title="Recent calls" aside=${all}>
      <${Loaded} query=${calls}>
        ${({
          items,
        }) => html`<${Runs} runs=${items.slice(0, 10)} only=${["Why", "Started", "Duration"]}
          empty="It has not been called yet." />`}
      <//>
    <//>
    <div class="pair">
      ${settings.data?.kind === "agent" && html`<${TryCall} name=${name} />`}
      <${Card} title="Effective settings">
        <${Loaded} query=${settings}>
          ${(found) => html`<div class="padded listed"><${Facts} of=${flattened(found.settings)} /></div>`}
        <//>
      <//>
    </div>`;
}

const CALL = () => [
  { key: "action", name: "Action", required: true },
  { key: "payload", name: "Payload", type: "json", placeholder: "{}" },
];

function TryCall({ name }) {
  const [answer, setAnswer] = useState(null);
  async function call(body) {
    setAnswer(null);
    setAnswer(await post(at`agents/${name}/call`, body));
  }
  const text =
    typeof answer?.output === "string" ? answer.output : JSON.stringify(answer?.output, null, 2);
  return html`
    <${Card} title="Try a call">
      <${Form} fields=${CALL} submit=${call} verb="Call" />
      ${answer && html`<div class="padded"><pre role="status" aria-label="Answer">${text}</pre></div>`}
    <//>`;
}

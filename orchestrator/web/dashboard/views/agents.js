// The health of each circuit, and the dead letters.

import { post } from "../lib/api.js";
import { NOTHING } from "../lib/format.js";
import { useLive } from "../lib/live.js";
import { link, runLink } from "../lib/router.js";
import { Action } from "../parts/action.js";
import { CircuitState, Health, healthOf, PauseCircuit, ResetCircuit } from "../parts/circuit.js";
import { Card, Heading, Loaded } from "../parts/layout.js";
import { List } from "../parts/list.js";
import { lookOf } from "../parts/status.js";
import { html } from "../vendor/preact.js";
import { Agent, latency, share } from "./agent.js";

const WORST_FIRST = ["unhealthy", "degraded", "paused", "healthy"];

const figure = (name, key, show) => [
  name,
  (one) => (one.recent_calls ? show(one[key]) : NOTHING),
  "number",
  (one) => one[key],
];

const controls = (one) => html`
  ${healthOf(one) !== "healthy" && html`<${ResetCircuit} agent=${one} />`}<${PauseCircuit} agent=${one} />`;

const HEALTH = [
  [
    "Health",
    (one) => html`<${Health} agent=${one} />`,
    "",
    (one) => WORST_FIRST.indexOf(healthOf(one)),
  ],
  ["Name", (one) => one.agent_id, "main clipped", (one) => one.agent_id],
  ["Circuit", (one) => html`<${CircuitState} agent=${one} />`, "named"],
  ["Last error", (one) => one.last_error ?? NOTHING, "wide muted"],
  figure("Calls", "recent_calls", String),
  figure("Failed", "failure_rate", share),
  figure("p50", "latency_p50_ms", latency),
  figure("p95", "latency_p95_ms", latency),
  ["", controls, "buttons"],
];

const requeue = (task) => () =>
  post(`dead_letters/${task.id}/requeue`).then(() => "It is queued again.");
const errorOf = (task) => `${task.last_error.code}: ${task.last_error.message}`;
const DEAD_LETTERS = [
  ["Agent", (task) => task.agent_id, "clipped", (task) => task.agent_id],
  ["Task", (task) => task.name, "main clipped", (task) => task.name],
  ["Last error", errorOf, "wide muted", errorOf],
  ["Attempts", (task) => task.attempt_id, "number", (task) => task.attempt_id],
  ["", (task) => html`<${Action} name="Requeue" act=${requeue(task)} />`, "buttons"],
];

export function Agents({ id }) {
  const [agents, letters] = [useLive("agents"), useLive(!id && "dead_letters")];
  if (id)
    return html`<${Agent} key=${id} name=${id} health=${agents.data?.find((one) => one.agent_id === id)} />`;
  return html`
    <${Heading} title="Agents" note="Each agent, profile and named service has a circuit. The figures cover its recent calls." />
    <${Card}>
      <${Loaded} query=${agents}>
        ${(rows) => html`
          <${List} columns=${HEALTH} rows=${rows} rowKey=${(one) => one.agent_id}
            placeholder="Search names and errors" textOf=${(one) => [one.agent_id, one.last_error]}
            filters=${{ health: healthOf }} linkOf=${(one) => link("agents", one.agent_id)}
            toneOf=${(one) => lookOf(healthOf(one)).tone} empty="No agent is set up." />`}
      <//>
    <//>
    <${Card} title="Dead letters">
      <${Loaded} query=${letters}>
        ${(rows) => html`
          <${List} columns=${DEAD_LETTERS} rows=${rows.toReversed()} scope="letters."
            placeholder="Search dead letters" textOf=${(task) => [task.agent_id, task.name, errorOf(task)]}
            filters=${{ agent: (task) => task.agent_id }} linkOf=${(task) => runLink(task.job_id)}
            empty="None. A call that fails for good waits here to be requeued." />`}
      <//>
    <//>`;
}

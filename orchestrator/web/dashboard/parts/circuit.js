// The state of a circuit, and the buttons that open and close it.

import { at, post } from "../lib/api.js";
import { html } from "../vendor/preact.js";
import { Action, FormAction } from "./action.js";
import { Countdown } from "./layout.js";
import { Badge } from "./status.js";

const PAUSES = {
  "until it is resumed": null,
  "15 minutes": 900,
  "1 hour": 3600,
  "8 hours": 28_800,
  "1 day": 86_400,
};
const PAUSE = () => [{ key: "length", name: "How long", options: Object.keys(PAUSES) }];

export const healthOf = (agent) => (agent.paused ? "paused" : agent.health);
export const Health = ({ agent }) => html`<${Badge} status=${healthOf(agent)} />`;

/** The server gives a pause that has no end the year 9999. */
export const PauseEnd = ({ agent: { circuit_open_until: until } }) =>
  new Date(until).getFullYear() > 9000
    ? "until it is resumed"
    : html`and resumes <${Countdown} until=${until} then="now" />`;

export function CircuitState({ agent }) {
  if (agent.paused) return html`paused <${PauseEnd} agent=${agent} />`;
  if (!agent.circuit_open_until) return "closed";
  return html`open, probe <${Countdown} until=${agent.circuit_open_until} then="is next" />`;
}

export function ResetCircuit({ agent: { agent_id: name, paused } }) {
  const reset = () =>
    post(at`agents/${name}/reset`).then(() => `The circuit of ${name} is closed.`);
  return html`<${Action} name=${paused ? "Resume" : "Reset"} act=${reset} />`;
}

export function PauseCircuit({ agent: { agent_id: name, paused } }) {
  async function pause({ length }) {
    await post(at`agents/${name}/pause`, { duration_secs: PAUSES[length] });
    return `Paused ${name}.`;
  }
  if (paused) return null;
  return html`
    <${FormAction} name="Pause" title="Pause ${name}" fields=${PAUSE} act=${pause}>
      <p>Its jobs will wait and direct calls will be refused, unless it has a fallback. What is running goes on.</p>
    <//>`;
}

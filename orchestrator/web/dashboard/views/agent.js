// One agent, profile or named circuit: its figures, its calls, its actions and its settings.

import { at, post, request } from "../lib/api.js";
import { duration, NOTHING, plural } from "../lib/format.js";
import { useLive } from "../lib/live.js";
import { link } from "../lib/router.js";
import { CircuitState, Health, PauseCircuit, ResetCircuit } from "../parts/circuit.js";
import { Form } from "../parts/form.js";
import {
  Card,
  Empty,
  Facts,
  flattened,
  Heading,
  Loaded,
  Preformatted,
  Problem,
  When,
} from "../parts/layout.js";
import { Runs } from "../parts/runs.js";
import { Table } from "../parts/table.js";
import { html, useLayoutEffect, useRef, useState } from "../vendor/preact.js";

export const latency = (ms) => (ms == null ? NOTHING : duration(ms / 1000));
export const share = (part) => (part == null ? NOTHING : `${Number((100 * part).toFixed(1))}%`);

export function Agent({ name, health }) {
  const settings = useLive(at`agents/${name}/settings`);
  const calls = useLive(at`runs?agent=${name}&limit=10`);
  if (settings.error) return html`<${Problem} text=${settings.error} />`;
  const all = html`<a href=${link("history", "", { agent: name })}>See all</a>`;
  const agent = health ?? { agent_id: name };
  return html`
    <${Heading} title=${html`${name} ${health && html`<${Health} agent=${health} />`}`} note=${settings.data?.kind}>
      <${ResetCircuit} agent=${agent} /><${PauseCircuit} agent=${agent} />
    <//>
    ${health && html`<${Figures} health=${health} />`}
    <${Card} title="Recent calls" aside=${all}>
      <${Loaded} query=${calls}>
        ${({ items }) => html`
          <${Runs} runs=${items} only=${["Why", "Started", "Duration"]} empty="It has not been called yet." />`}
      <//>
    <//>
    ${settings.data?.kind === "agent" && html`<${Calling} name=${name} />`}
    <${Card} title="Effective settings">
      <${Loaded} query=${settings}>
        ${(found) => html`<div class="padded listed"><${Facts} of=${flattened(found.settings)} /></div>`}
      <//>
    <//>`;
}

function Figures({ health }) {
  const figures = {
    "Recent calls": health.recent_calls,
    "Failure rate": share(health.failure_rate),
    "Median latency": latency(health.latency_p50_ms),
    "95th percentile": latency(health.latency_p95_ms),
  };
  const facts = {
    Circuit: html`<${CircuitState} agent=${health} />`,
    "Failures in a row": health.consecutive_failures,
    "Last success": html`<${When} time=${health.last_success_at} />`,
    "Last failure": html`<${When} time=${health.last_failure_at} />`,
  };
  return html`
    <${Card} title="Health">
      <div class="padded stack">
        <${Facts} of=${figures} kind="figures" />
        <${Facts} of=${facts} kind="under" />
        ${health.last_error && html`<h3>Last error</h3><${Preformatted} name="Last error" text=${health.last_error} />`}
      </div>
    <//>`;
}

function Calling({ name }) {
  const [draft, setDraft] = useState(null);
  const choose = (action) =>
    setDraft({ turn: (draft?.turn ?? 0) + 1, action: action.name, payload: outline(action) });
  return html`
    <div class="pair">
      <${Actions} name=${name} choose=${choose} />
      <${TryCall} key=${draft?.turn} name=${name} draft=${draft} />
    </div>`;
}

const requiredOf = ({ input_schema: { required } }) => (Array.isArray(required) ? required : []);

/** A payload to fill in, with each key that the action requires. */
function outline(action) {
  const blanks = { string: "", integer: 0, number: 0, boolean: false, array: [], object: {} };
  const typeOf = (schema) => (schema?.anyOf?.[0] ?? schema)?.type;
  const blank = (key) => blanks[typeOf(action.input_schema.properties?.[key])] ?? null;
  const pairs = requiredOf(action).map((key) => [key, blank(key)]);
  return JSON.stringify(Object.fromEntries(pairs), null, 2);
}

function described(action) {
  const keys = Object.keys(action.input_schema.properties ?? {});
  const marked = keys.map((key) => (requiredOf(action).includes(key) ? key : `${key} (optional)`));
  return html`
    <b>${action.name}</b><p class="prose">${action.description}</p>
    ${keys.length > 0 && html`<p class="muted">Takes ${marked.join(", ")}</p>`}`;
}

/** Asking is a real call to the agent, so it happens only on request. */
function Actions({ name, choose }) {
  const [query, setQuery] = useState(null);
  async function ask() {
    if (query && !query.data && !query.error) return;
    setQuery({});
    try {
      setQuery({ data: await request("GET", at`agents/${name}/actions`) });
    } catch (error) {
      setQuery({ error: error.message });
    }
  }
  const use = (action) =>
    html`<button type="button" aria-label="Try ${action.name}" onClick=${() => choose(action)}>Try</button>`;
  const columns = [
    [query?.data && plural(query.data.length, "action"), described, "wrapped"],
    ["", use, "buttons"],
  ];
  const table = (rows) =>
    html`<${Table} columns=${columns} rows=${rows} rowKey=${(one) => one.name} empty="It has no actions." />`;
  return html`
    <${Card} title="Actions" aside=${html`<button type="button" onClick=${ask}>List actions</button>`}>
      ${
        query
          ? html`<${Loaded} query=${query}>${table}<//>`
          : html`<${Empty} text="Press List actions to ask the agent what it can do. That makes one call to it." />`
      }
    <//>`;
}

const CALL = () => [
  { key: "action", name: "Action", required: true },
  { key: "payload", name: "Payload", type: "json", rows: 5, placeholder: "{}" },
];

function TryCall({ name, draft }) {
  const [answer, setAnswer] = useState(null);
  const box = useRef();
  useLayoutEffect(() => {
    if (draft) box.current.querySelector("textarea").focus();
  }, []);
  async function call(body) {
    setAnswer(null);
    setAnswer(await post(at`agents/${name}/call`, body));
  }
  const isFallback = answer?.agent_id && answer.agent_id !== name;
  return html`
    <${Card} title="Try a call">
      <div ref=${box}><${Form} fields=${CALL} initial=${draft ?? {}} submit=${call} verb="Call" /></div>
      ${
        answer &&
        html`<div class="padded stack" role="status">
          ${isFallback && html`<p>Its fallback ${answer.agent_id} answered.</p>`}
          <${Preformatted} name="Answer" text=${answer.output} />
        </div>`
      }
    <//>`;
}

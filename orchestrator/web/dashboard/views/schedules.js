import { at, post } from "../lib/api.js";
import { count, label, moment } from "../lib/format.js";
import { useLive } from "../lib/live.js";
import { go, link, runLink } from "../lib/router.js";
import { Action } from "../parts/action.js";
import { Icon } from "../parts/icon.js";
import { Countdown, When } from "../parts/layout.js";
import { LastRun, NamedList } from "../parts/named-list.js";
import { checkingFields, namesOf, WORKSPACE } from "../parts/starter.js";
import { Badge, lookOf } from "../parts/status.js";
import { html } from "../vendor/preact.js";
import { Backfill } from "./backfill.js";

const KINDS = {
  command: ["command"],
  profile: ["profile", "prompt", "text", "check", "max_rounds", "worktree"],
  workflow: ["workflow", "inputs"],
  agent: ["agent", "action", "payload"],
};

const kindOf = (one) => Object.keys(KINDS).find((kind) => one[kind]);
const stateOf = (one) => (one.next_at ? "active" : one.done ? "done" : "paused");

const work = (one) =>
  one.profile
    ? `${one.profile}: ${one.prompt ?? one.text}`
    : (one.workflow ?? one.command ?? `${one.agent} ${one.action}`);

const linkTo = (run) =>
  run.job_id ? runLink(run.job_id) : run.workflow_id && link("workflows", run.workflow_id);

function result(window) {
  const { tone, icon } = lookOf(window.status);
  const text = `${moment(window.scheduled_for)}: ${label(window.status)}${window.note ? `, ${window.note}` : ""}`;
  return html`<a class="result ${tone}" href=${linkTo(window) || null} role=${linkTo(window) ? null : "img"} title=${text} aria-label=${text}><${Icon} name=${icon} /></a>`;
}

function Controls({ schedule }) {
  const { name, paused, done } = schedule;
  const path = at`schedules/${name}`;
  const toggle = () =>
    post(`${path}/${paused ? "resume" : "pause"}`).then(
      () => `${paused ? "Resumed" : "Paused"} ${name}.`,
    );
  async function trigger() {
    go(linkTo(await post(`${path}/trigger`)));
    return `Queued a run of ${name}.`;
  }
  return html`${!done && html`<${Action} name=${paused ? "Resume" : "Pause"} act=${toggle} />`}<${Backfill} schedule=${schedule} /><${Action} name="Run now" act=${trigger} />`;
}

const next = (one) =>
  one.next_at
    ? html`<span title=${moment(one.next_at)}><${Countdown} until=${one.next_at} then="due" /></span>`
    : html`<${Badge} status=${stateOf(one)} />`;

function timing(one) {
  if (one.at) return `once, ${moment(one.at)}`;
  return one.cron ? `${one.cron} (${one.timezone})` : `every ${one.every}`;
}

const COLUMNS = [
  ["Name", (one) => one.name, "main clipped", (one) => one.name],
  ["When", timing],
  ["Runs", work, "wide muted", work],
  ["Next", next, "named", (one) => one.next_at && Date.parse(one.next_at)],
  [
    "Last results",
    (one) =>
      one.windows.length
        ? one.windows.toReversed().map(result)
        : html`<${LastRun} schedule=${one.name} />`,
    "named",
  ],
  ["", (one) => html`<${Controls} schedule=${one} />`, "buttons"],
];

function Details({ of }) {
  const past = (one) => html`
    <li>
      <${When} time=${one.scheduled_for} /><${Badge} status=${one.status} />
      <span class="muted">${one.note}${one.count > 1 && `, with ${count(one.count - 1)} before it`}</span>
    </li>`;
  return html`
    <div class="pair padded times">
      <div><h3>Coming${of.paused && ", once resumed"}</h3><ul>${of.coming.length ? of.coming.map((time) => html`<li><${When} time=${time} /></li>`) : html`<li class="muted">None.</li>`}</ul></div>
      <div><h3>Last windows</h3><ul>${of.windows.length ? of.windows.slice(0, 5).map(past) : html`<li class="muted">None yet.</li>`}</ul></div>
    </div>`;
}

function workFields(values, profiles, prompts) {
  const needed = (key, name, more) => ({ key, name, required: true, ...more });
  return {
    command: [needed("command", "Command", { type: "lines", rows: 2 })],
    profile: [
      needed("profile", "Profile", { options: profiles }),
      { key: "prompt", name: "Prompt", options: ["", ...prompts] },
      !values.prompt && needed("text", "Text", { type: "lines" }),
      ...checkingFields(values),
    ],
    workflow: [
      needed("workflow", "Workflow file", { placeholder: "/path/to/workflow.yaml" }),
      { key: "inputs", name: "Inputs", type: "json", placeholder: '{"day": "{scheduled_date}"}' },
    ],
    agent: [
      needed("agent", "Agent"),
      needed("action", "Action"),
      { key: "payload", name: "Payload", type: "json" },
    ],
  }[values.kind ?? "command"];
}

const fields = (profiles, prompts) => (values) => [
  {
    key: "when",
    name: "When",
    required: true,
    placeholder: "30 2 * * mon-fri",
    hint: "Cron, an interval such as 30m, or one time such as 18:00 or 2030-01-31T18:00.",
  },
  { key: "timezone", name: "Time zone", placeholder: "the server's" },
  { key: "kind", name: "What it runs", options: Object.keys(KINDS) },
  ...workFields(values, profiles, prompts),
  WORKSPACE,
  { key: "catch_up", name: "Missed windows to run", options: ["latest", "all", "none"] },
  {
    key: "overlap",
    name: "If the last run is not over",
    options: ["skip", "queue", "replace", "allow"],
  },
];

const toForm = (old) => ({
  ...old,
  when: old.cron ?? old.every ?? old.at,
  kind: kindOf(old),
  payload: old.payload && JSON.stringify(old.payload),
  inputs: old.inputs && JSON.stringify(old.inputs),
});

function toBody({ when, kind, ...rest }) {
  const unused = Object.entries(KINDS).flatMap(([other, keys]) => (other === kind ? [] : keys));
  const isCron = /[@*]/.test(when) || when.trim().split(/\s+/).length >= 5;
  const isOnce = !isCron && /:|\d{4}-\d\d-\d\d/.test(when);
  const times = {
    cron: isCron ? when : null,
    every: isCron || isOnce ? null : when.replace(/^every\s+/, ""),
    at: isOnce ? when : null,
  };
  return {
    ...Object.fromEntries([...unused, "text", "max_rounds"].map((key) => [key, null])),
    ...times,
    ...rest,
  };
}

export function Schedules({ id }) {
  const editor = {
    fields: fields(namesOf(useLive("profiles")), namesOf(useLive("prompts"))),
    toForm,
    toBody,
    Details,
  };
  return html`
    <${NamedList} noun="schedule" title="Schedules" id=${id} columns=${COLUMNS} editor=${editor}
      textOf=${(one) => [one.name, timing(one), work(one)]} filters=${{ state: stateOf, kind: kindOf }}
      note="Each window runs once, whatever restarts in between."
      empty="No schedules yet. Press New schedule, or run \`orch schedule add NAME --every 1h -- COMMAND\`." />`;
}

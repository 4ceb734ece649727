// What needs attention, then what is running, then how things have been going.

import { post } from "../lib/api.js";
import { count, plural } from "../lib/format.js";
import { useLive } from "../lib/live.js";
import { changed, go, link, runLink } from "../lib/router.js";
import { Action } from "../parts/action.js";
import { Decide } from "../parts/approvals.js";
import { ActivityChart } from "../parts/charts.js";
import { PauseEnd, ResetCircuit } from "../parts/circuit.js";
import { Card, Choices, Countdown, Heading, Loaded } from "../parts/layout.js";
import { Runs } from "../parts/runs.js";
import { Badge } from "../parts/status.js";
import { html, useState } from "../vendor/preact.js";
import { WorkflowTable } from "./workflows.js";

const FAILURES = { status: "failed,timeout,killed", since: "24h" };
const APPROVALS_AT_ONCE = 5;
const RANGES = { Hour: [60, 60], Day: [1800, 48], Week: [10_800, 56] };

export function Overview({ query }) {
  const going = useLive("runs?status=running,dispatched,retrying&limit=8");
  const workflows = useLive("workflows?limit=50").data?.filter((one) => !one.settled) ?? [];
  const range = Object.keys(RANGES).find((one) => one === query.range) ?? "Hour";
  const activity = useLive(`activity?bucket_secs=${RANGES[range][0]}&buckets=${RANGES[range][1]}`);
  const ranges = html`<${Choices} name="Range" options=${Object.keys(RANGES)} value=${range}
    onChange=${(next) => go(changed({ range: next }))} />`;
  const all = html`<a href=${link("history", "", { status: "running,dispatched,retrying" })}>See all</a>`;
  const idle = workflows.length
    ? "No job is running just now."
    : "Nothing is running. Start something with `orch submit FILE` or `orch exec -- COMMAND`.";
  return html`
    <${Heading} title="Overview" />
    <${Attention} />
    <${Card} title="Running" aside=${going.data?.next_cursor && all}>
      ${workflows.length > 0 && html`<${WorkflowTable} workflows=${workflows.slice(0, 5)} />`}
      <${Loaded} query=${going}>
        ${({ items }) => html`<${Runs} runs=${items} only=${["Trigger", "Started", "Duration"]} empty=${idle} />`}
      <//>
    <//>
    <${Card} title="Attempts over time" aside=${ranges}>
      <div class="padded">
        <${Loaded} query=${activity}>
          ${(buckets) => html`<${ActivityChart} buckets=${buckets} isDaily=${range === "Week"} />`}
        <//>
      </div>
    <//>`;
}

const Alert = ({ status, name, text, children }) => html`
  <li><${Badge} status=${status}>${name}<//><span class="apart">${text}</span><div class="actions">${children}</div></li>`;

function Attention() {
  const queries = [
    useLive("supervisor"),
    useLive("agents"),
    useLive("runs?status=pending_failed&limit=99"),
    useLive("schedules"),
    useLive(`runs?${new URLSearchParams(FAILURES)}&limit=5`),
    useLive("approvals"),
  ];
  const [supervisor, agents, waiting, schedules, failures, approvals] = queries.map(
    (one) => one.data,
  );
  const [most, setMost] = useState(APPROVALS_AT_ONCE);
  const unready = queries.find((one) => !one.data);
  if (unready) return html`<${Card} title="Needs attention"><${Loaded} query=${unready} /><//>`;

  const start = async () => `A supervisor is running: pid ${(await post("supervisor/start")).pid}.`;
  const parked = `${waiting.next_cursor ? "Over " : ""}${plural(waiting.items.length, "job")}`;
  const alerts = [
    !supervisor.running &&
      html`<${Alert} status="failed" name="no supervisor" text="No work starts, and no schedule fires.">
        <${Action} name="Start one" kind="primary" act=${start} />
      <//>`,
    ...approvals.slice(0, most).map((job) => html`<${Approval} key=${job.id} job=${job} />`),
    approvals.length > most &&
      html`<${Alert} status="awaiting_approval" text="And ${count(approvals.length - most)} more.">
        <button type="button" onClick=${() => setMost(most + APPROVALS_AT_ONCE)}>Show more</button>
      <//>`,
    ...agents.filter((one) => one.circuit_open_until).map(openCircuit),
    waiting.items.length > 0 &&
      html`<${Alert} status="pending_failed" name="awaiting triage" text="${parked} failed in a way that no rule matches.">
        <a class="button" href=${link("triage")}>Triage</a>
      <//>`,
    ...schedules.filter(cannotStart).map(brokenSchedule),
  ].filter(Boolean);
  const hasFailures = failures.items.length > 0;
  const all = html`<a href=${link("history", "", FAILURES)}>All failures of the last day</a>`;
  return html`
    <${Card} title="Needs attention" aside=${hasFailures && all}>
      <ul class="alerts">
        ${alerts}
        ${
          !alerts.length &&
          !hasFailures &&
          html`<${Alert} status="healthy" name="all clear"
          text="No approval is waiting, no circuit is open, and nothing has failed in the last day." />`
        }
      </ul>
      ${hasFailures && html`<${Runs} runs=${failures.items} only=${["Why", "Started"]} />`}
    <//>`;
}

function Approval({ job }) {
  const workflow = useLive(`runs/${job.id}`).data?.workflow ?? "workflow";
  const text = html`
    <b class="prose">${job.note}</b>
    <span class="muted line">
      <a href=${runLink(job.id)}>${job.name}</a>${" in "}
      <a href=${link("workflows", job.workflow_id)}>${workflow} #${job.workflow_id}</a>
    </span>`;
  return html`<${Alert} status="awaiting_approval" text=${text}><${Decide} job=${job} /><//>`;
}

function openCircuit(agent) {
  const name = html`<a href=${link("agents", agent.agent_id)}>${agent.agent_id}</a>`;
  const text = agent.paused
    ? html`${name} is paused <${PauseEnd} agent=${agent} />.`
    : html`${name} is not being called. A probe goes${" "}
        <${Countdown} until=${agent.circuit_open_until} then="with the next call" />.
        <span class="muted line">${agent.last_error}</span>`;
  const look = agent.paused ? { status: "paused" } : { status: "unhealthy", name: "circuit open" };
  return html`
    <${Alert} key="circuit ${agent.agent_id}" ...${look} text=${text}>
      <${ResetCircuit} agent=${agent} />
    <//>`;
}

const cannotStart = ({ paused, windows: [last] }) =>
  !paused && last?.status === "failed" && !last.workflow_id;

const brokenSchedule = ({ name, windows: [last] }) => html`
  <${Alert} status="failed" name="cannot start" text="The schedule ${name}: ${last.note}">
    <a class="button" href=${link("schedules", name)}>Open</a>
  <//>`;

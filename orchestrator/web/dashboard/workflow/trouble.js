// What a workflow's page says first: why it failed, or what it is waiting for.

import { capitalized, count, plural } from "../lib/format.js";
import { useLive } from "../lib/live.js";
import { link, runLink } from "../lib/router.js";
import { Decide } from "../parts/approvals.js";
import { Icon } from "../parts/icon.js";
import { Preformatted, Words } from "../parts/layout.js";
import { html } from "../vendor/preact.js";

const MOST = 3;
const sentence = (text) => capitalized(text).replace(/[^.?]$/, "$&.");

const Callout = ({ tone, icon = "alert", title, children }) => html`
  <section class="callout ${tone}" aria-label=${title}>
    <h2><${Icon} name=${icon} />${title}</h2>
    ${children}
  </section>`;

export function Trouble({ workflow }) {
  const { failed = 0, terminated = 0, pending_failed = 0 } = workflow.counts;
  const failures = failed + terminated + pending_failed - workflow.allowed_failures;
  return html`
    ${
      workflow.stalled &&
      html`<${Callout} tone="warn" title="Why it is stalled"><p><${Words} text=${sentence(workflow.stalled)} /></p><//>`
    }
    ${failures > 0 && html`<${Failures} workflow=${workflow} total=${failures} />`}
    ${workflow.failed_actions > 0 && html`<${FailedActions} workflow=${workflow} />`}
    ${workflow.awaiting_approval > 0 && html`<${Approvals} workflow=${workflow} />`}
    <${Standstill} workflow=${workflow} hasFailed=${failures > 0} />`;
}

function Failures({ workflow: { id, counts, allowed_failures, settled }, total }) {
  const limit = Math.min(10_000, allowed_failures + MOST);
  const found = useLive(
    `workflows/${id}/jobs?status=failed,terminated,pending_failed&limit=${limit}`,
    { keepsOld: true },
  );
  const counted = found.data?.filter(
    (job) => !job.allow_failure || job.status === "pending_failed",
  );
  const shown = counted?.slice(0, MOST) ?? [];
  const all = link("history", "", {
    workflow_id: id,
    status: "failed,timeout,killed,pending_failed",
  });
  const isOver = settled && !counts.pending_failed;
  return html`
    <${Callout} tone="bad" icon="cross" title=${isOver ? "Why it failed" : "What has failed so far"}>
      ${shown.map((job) => html`<${Failure} key=${job.id} job=${job} />`)}
      <p class="muted">
        ${total > MOST && html`${count(total)} jobs failed in all. <a href=${all}>List them</a>. `}
        ${counts.canceled > 0 && `${plural(counts.canceled, "other job")} ${counts.canceled === 1 ? "was" : "were"} canceled. `}
        ${counts.pending_failed > 0 && html`No rule matches ${plural(counts.pending_failed, "failure")}. <a href=${link("triage")}>Decide in Triage</a>.`}
      </p>
    <//>`;
}

function Failure({ job }) {
  const why = useLive(`jobs/${job.id}/why`).data;
  const tries =
    why?.attempts.length > 1 && html`<span class="muted"> (${why.attempts.length} attempts)</span>`;
  return html`
    <div class="failure">
      <p><a href=${runLink(job.id)}><b>${job.name}</b></a>: <${Words} text=${job.note ?? job.status} />${tries}</p>
      ${why?.stderr_tail.length > 0 && html`<${Preformatted} name="Last errors of ${job.name}" text=${why.stderr_tail.slice(-6).join("\n")} />`}
    </div>`;
}

function FailedActions({ workflow }) {
  const hooks =
    useLive(`workflows/${workflow.id}/jobs?hooks=true&status=failed,terminated&limit=200`).data ??
    [];
  return html`
    <${Callout} tone="bad" icon="cross" title="${plural(workflow.failed_actions, "action")} failed">
      ${hooks
        .filter((job) => job.hook === "action")
        .slice(0, MOST)
        .map((job) => html`<${Failure} key=${job.id} job=${job} />`)}
    <//>`;
}

function Approvals({ workflow }) {
  const waiting = useLive(`approvals?workflow_id=${workflow.id}`).data ?? [];
  const row = (job) => html`
    <div class="question" key=${job.id}>
      <p class="prose"><a href=${runLink(job.id)}><b>${job.name}</b></a>: ${job.note}</p>
      <div class="actions"><${Decide} job=${job} /></div>
    </div>`;
  return html`
    <${Callout} tone="warn" title="It waits for approval">
      ${waiting.slice(0, MOST).map(row)}
      ${waiting.length > MOST && html`<p class="muted">${count(waiting.length - MOST)} more will show as you answer these.</p>`}
    <//>`;
}

/** A workflow that stands still with nothing wrong. */
function Standstill({ workflow: { state, after, stalled, counts, settled }, hasFailed }) {
  const say = (icon, title, text) =>
    html`<${Callout} tone="quiet" icon=${icon} title=${title}><p>${text}</p><//>`;
  if (state === "paused") {
    return say(
      "pause",
      "It is paused",
      "No job starts until you resume it. Jobs that were stopped then start over.",
    );
  }
  if (after && !stalled) {
    const other = html`<a href=${link("workflows", after)}>workflow #${after}</a>`;
    return say("clock", "It waits its turn", html`It begins when ${other} has ended.`);
  }
  if (state === "created") {
    return say("clock", "It has not started", "It waits to be started, by you or by its schedule.");
  }
  if (settled && counts.canceled && !hasFailed) {
    return say("slash", "It was canceled", `${plural(counts.canceled, "job")} did not finish.`);
  }
  return null;
}

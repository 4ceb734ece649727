// Jobs that wait for a decision, in groups of like errors.

import { post } from "../lib/api.js";
import { count, plural } from "../lib/format.js";
import { useLive } from "../lib/live.js";
import { link, runLink } from "../lib/router.js";
import { Action } from "../parts/action.js";
import { Filters, NO_MATCH, useChoices } from "../parts/filters.js";
import { Card, Empty, Heading, Loaded, Preformatted } from "../parts/layout.js";
import { Badge } from "../parts/status.js";
import { Table } from "../parts/table.js";
import { html } from "../vendor/preact.js";

const MOST_JOBS = 100;
const NONE =
  "No job awaits a decision. With `use_pending_failed: true`, a failure that no rule matches waits here.";

export function Triage() {
  const { chosen } = useChoices();
  const textOf = ({ backlog, group }) => [backlog.name, group.error, ...group.job_names].join("\n");
  const isWanted = (one) =>
    textOf(one).toLowerCase().includes(chosen("search").trim().toLowerCase()) &&
    [one.group.hint, ""].includes(chosen("hint"));

  function cards(backlogs) {
    const all = backlogs.flatMap((backlog) => backlog.groups.map((group) => ({ backlog, group })));
    const found = all.filter(isWanted);
    const hints = [...new Set(all.map(({ group }) => group.hint))].sort();
    return html`
      <${Filters} placeholder="Search errors and jobs" menus=${{ hint: hints }} />
      ${found.map((one) => html`<${Group} key="${one.backlog.workflow_id} ${one.group.id}" ...${one} />`)}
      ${!found.length && html`<${Card}><${Empty} text=${NO_MATCH} /><//>`}`;
  }
  return html`
    <${Heading} title="Triage" note="What depends on these jobs waits until you retry or fail them." />
    <${Loaded} query=${useLive("triage")}>
      ${(found) => (found.length ? cards(found) : html`<${Card}><${Empty} text=${NONE} /><//>`)}
    <//>`;
}

function Verdicts({ workflow, target, suffix = "", total = 1 }) {
  const judge = (action) => async () => {
    const body = { classifications: [{ ...target, action }], by: "dashboard" };
    const found = await post(`workflows/${workflow}/classify`, body);
    const done = found.filter((one) => one.result !== "refused");
    if (!done.length) throw new Error(found[0].message);
    return `${action === "retry" ? "Retrying" : "Failed"} ${plural(done.length, "job")}.`;
  };
  return html`
    <${Action} name="Retry${suffix}" kind=${suffix && "primary"} act=${judge("retry")} />
    <${Action} name="Fail${suffix}" kind="danger" act=${judge("fail")}
      asks="This gives up on ${plural(total, "job")}, and cancels whatever depends on that." />`;
}

function Group({ backlog: { workflow_id: workflow, name }, group }) {
  const jobs = group.job_ids
    .slice(0, MOST_JOBS)
    .map((id, place) => ({ id, name: group.job_names[place] }));
  const columns = [
    ["Job", (job) => job.name, "main wide"],
    [
      "Verdict",
      (job) => html`<${Verdicts} workflow=${workflow} target=${{ job_id: job.id }} />`,
      "buttons",
    ],
  ];
  const whole = html`<${Verdicts} workflow=${workflow} target=${{ group: group.id }} suffix=" all" total=${group.count} />`;
  return html`
    <${Card} title=${group.error || "No message"} aside=${whole}>
      <div class="padded stack">
        <p class="actions">
          <${Badge} status=${group.hint}>hint: ${group.hint}<//>
          <span>${plural(group.count, "job")} of <a href=${link("workflows", workflow)}>${name}</a>, exit code ${group.exit_code ?? "unknown"}</span>
          ${group.flagged > 0 && html`<${Badge} status="degraded">${count(group.flagged)} flagged for a person<//>`}
        </p>
        <${Preformatted} name="The end of stderr" text=${group.stderr_tail.slice(-12).join("\n")} />
        ${group.earlier_verdicts.map(verdict)}
      </div>
      <details open=${group.count <= 5}>
        <summary>${group.count > MOST_JOBS ? `The first ${MOST_JOBS} jobs` : plural(group.count, "job")}</summary>
        <${Table} columns=${columns} rows=${jobs} linkOf=${(job) => runLink(job.id)} />
      </details>
    <//>`;
}

function verdict({ by, action, attempt_id, confidence, reason, changes, outcome }) {
  const sure = confidence == null ? "" : `, ${Math.round(100 * confidence)}% sure`;
  const rest = [reason, changes, outcome && `outcome: ${outcome}`].filter(Boolean).join(" · ");
  return html`<p class="verdict"><b>${by}</b> said ${action} after attempt ${attempt_id}${sure}. <span class="muted">${rest}</span></p>`;
}

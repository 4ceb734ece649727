// A workflow's jobs, and the results that they gave.

import { count, NOTHING, size } from "../lib/format.js";
import { useLive } from "../lib/live.js";
import { link, runLink } from "../lib/router.js";
import { Card, Loaded, Preformatted } from "../parts/layout.js";
import { List } from "../parts/list.js";
import { Took } from "../parts/runs.js";
import { Badge, jobStanding, lookOf } from "../parts/status.js";
import { html } from "../vendor/preact.js";

const MOST_JOBS = 500;
const MOST_RESULTS = 100;

const COLUMNS = [
  ["Status", (job) => html`<${Badge} status=${jobStanding(job)} />`, "", jobStanding],
  [
    "Job",
    (job) => (job.added_by ? html`<span class="added-job">${job.name}</span>` : job.name),
    "main clipped",
    (job) => job.name,
  ],
  ["Note", (job) => job.note ?? NOTHING, "wide muted"],
  [
    "Attempt",
    (job) => (job.started_at ? job.attempt_id : NOTHING),
    "number minor",
    (job) => job.attempt_id,
  ],
  ["Memory", (job) => size(job.peak_memory_bytes), "number minor", (job) => job.peak_memory_bytes],
  [
    "Duration",
    (job) => (job.started_at ? html`<${Took} run=${job} />` : NOTHING),
    "number",
    (job) => job.duration_secs,
  ],
];

/** Put the jobs that a fan-out or a spawn added right after the job that added them. */
function nested(jobs) {
  const ids = new Set(jobs.map((job) => job.id));
  const added = Map.groupBy(jobs, (job) => (ids.has(job.added_by) ? job.added_by : null));
  function withAdded(job) {
    const own = added.get(job.id) ?? [];
    const note = job.note ?? (own.length ? "it added more jobs" : null);
    return [{ ...job, note }, ...own.flatMap(withAdded)];
  }
  return (added.get(null) ?? []).flatMap(withAdded);
}

export function Jobs({ workflow: { id, total } }) {
  const query = useLive(`workflows/${id}/jobs?limit=${MOST_JOBS}`);
  const all = link("history", "", { workflow_id: id });
  const aside =
    total > MOST_JOBS
      ? html`<span class="muted">These are the first ${MOST_JOBS}.</span><a href=${all}>Search all ${count(total)}</a>`
      : html`<a href=${all}>See them in History</a>`;
  const list = (jobs) => html`
    <${List} rows=${nested(jobs)} columns=${COLUMNS} placeholder="Search jobs" filters=${{ status: jobStanding }}
      textOf=${(job) => [job.name, job.command, job.note]} empty="It has no jobs."
      linkOf=${(job) => runLink(job.id)} toneOf=${(job) => lookOf(jobStanding(job)).tone} />`;
  return html`<${Card} title="Jobs" aside=${aside}><${Loaded} query=${query}>${list}<//><//>`;
}

/** A text is shown without its quotes. Other JSON is shown as it was stored. */
function shown({ text, is_whole }) {
  if (!is_whole) return `${text}…`;
  return /^"([^"\\]|\\["\\/bfnrt]|\\u[\da-f]{4})+"$/i.test(text) ? JSON.parse(text) : text;
}

export function Results({ path }) {
  const results = useLive(`${path}/results?limit=${MOST_RESULTS}`).data ?? [];
  if (!results.length) return null;
  const aside =
    results.length === MOST_RESULTS && html`<span class="muted">The first ${MOST_RESULTS}</span>`;
  const row = (one) => html`
    <li key=${one.job_id}>
      <a href=${runLink(one.job_id)}>${one.name}</a>
      <${Preformatted} name="Result of ${one.name}" text=${shown(one)} />
    </li>`;
  return html`<${Card} title="Results" aside=${aside}><ul class="results">${results.map(row)}</ul><//>`;
}

// Every run, newest first. Each filter lives in the address.

import { queryOf } from "../lib/api.js";
import { useLive } from "../lib/live.js";
import { changed } from "../lib/router.js";
import { Filters } from "../parts/filters.js";
import { Card, Heading, Loaded } from "../parts/layout.js";
import { Runs } from "../parts/runs.js";
import { namesOf } from "../parts/starter.js";
import { html } from "../vendor/preact.js";

const FILTERS = [
  "status",
  "trigger",
  "profile",
  "schedule",
  "since",
  "search",
  "prompt",
  "agent",
  "workflow_id",
];
const STATUSES = [
  ...["failed,timeout,killed", "running", "queued", "retrying", "dispatched", "completed"],
  ...["failed", "timeout", "killed", "pending_failed", "canceled", "skipped"],
];

export function History({ query }) {
  const wanted = Object.fromEntries(FILTERS.map((key) => [key, query[key]]));
  const page = useLive(`runs${queryOf({ ...wanted, cursor: query.cursor, limit: 50 })}`, {
    keepsOld: true,
  });
  const isFiltered = Object.values(wanted).some(Boolean);
  const menus = {
    status: STATUSES,
    trigger: ["manual", "schedule", "api", "retry"],
    profile: namesOf(useLive("profiles")),
    schedule: namesOf(useLive("schedules")),
    since: ["1h", "24h", "7d", "30d"],
    ...Object.fromEntries(FILTERS.slice(6).flatMap((key) => (query[key] ? [[key, []]] : []))),
  };
  const empty = isFiltered
    ? "No run matches. Clear a filter, or search for less."
    : "No runs yet. Try `orch exec -- date`, or `orch submit FILE`.";
  return html`
    <${Heading} title="History" />
    <${Card}>
      <${Filters} placeholder="Search names, commands and prompts" menus=${menus} />
      <${Loaded} query=${page}>${({ items }) => html`<${Runs} runs=${items} empty=${empty} />`}<//>
    <//>
    <div class="actions">
      ${query.cursor && html`<a class="button" href=${changed({ cursor: "" })}>Newest</a>`}
      ${page.data?.next_cursor && html`<a class="button" href=${changed({ cursor: page.data.next_cursor })}>Older</a>`}
    </div>`;
}

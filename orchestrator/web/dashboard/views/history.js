// Every run, a page at a time. The server searches, filters and sorts them.

import { queryOf } from "../lib/api.js";
import { useLive } from "../lib/live.js";
import { changed } from "../lib/router.js";
import { Filters, useChoices } from "../parts/filters.js";
import { Card, Heading, Loaded } from "../parts/layout.js";
import { RUN_ORDERS, Runs } from "../parts/runs.js";
import { namesOf } from "../parts/starter.js";
import { html } from "../vendor/preact.js";

// Other views link to these. Each has a menu only while it is set.
const LINKED = ["prompt", "workflow_id"];
const FILTERS = ["status", "trigger", "profile", "schedule", "since", "search", "agent", ...LINKED];
const STATUSES = [
  ...["failed,timeout,killed", "running", "queued", "retrying", "dispatched", "completed"],
  ...["failed", "timeout", "killed", "pending_failed", "canceled", "skipped"],
];

export function History({ query }) {
  const wanted = Object.fromEntries(FILTERS.map((key) => [key, query[key]]));
  const { sorting } = useChoices();
  const asked = { ...wanted, sort: sorting.sort, cursor: query.cursor, limit: 50 };
  const page = useLive(`runs${queryOf(asked)}`, { keepsOld: true });
  const isFiltered = Object.values(wanted).some(Boolean);
  const menus = {
    status: STATUSES,
    trigger: ["manual", "schedule", "api", "retry"],
    profile: namesOf(useLive("profiles")),
    schedule: namesOf(useLive("schedules")),
    agent: useLive("agents").data?.map((one) => one.agent_id) ?? [],
    since: ["1h", "24h", "7d", "30d"],
    ...Object.fromEntries(LINKED.flatMap((key) => (query[key] ? [[key, []]] : []))),
  };
  const empty = isFiltered
    ? "No run matches. Clear a filter, or search for less."
    : "No runs yet. Try `orch exec -- date`, or `orch submit FILE`.";
  return html`
    <${Heading} title="History" />
    <${Card}>
      <${Filters} placeholder="Search runs and commands" menus=${menus} orders=${RUN_ORDERS} />
      <${Loaded} query=${page}>${({ items }) => html`<${Runs} runs=${items} empty=${empty} sorting=${sorting} />`}<//>
    <//>
    <div class="actions">
      ${query.cursor && html`<a class="button" href=${changed({ cursor: "" })}>${sorting.sort ? "First page" : "Newest"}</a>`}
      ${page.data?.next_cursor && html`<a class="button" href=${changed({ cursor: page.data.next_cursor })}>${sorting.sort ? "Next page" : "Older"}</a>`}
    </div>`;
}

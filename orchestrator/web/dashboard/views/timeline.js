// A row for each job, and a bar for each of its attempts.

import { duration, moment } from "../lib/format.js";
import { useLive, useNow } from "../lib/live.js";
import { runLink } from "../lib/router.js";
import { Icon } from "../parts/icon.js";
import { Card, Loaded } from "../parts/layout.js";
import { lookOf } from "../parts/status.js";
import { endingOf } from "../run/attempts.js";
import { html } from "../vendor/preact.js";

const MOST = 200;

export function Timeline({ path }) {
  const query = useLive(`${path}/timeline?limit=${MOST}`);
  if (!query.error && !query.data?.length) return null;
  const note =
    query.data?.length === MOST && html`<span class="muted">The latest ${MOST} attempts</span>`;
  return html`
    <${Card} title="Timeline" aside=${note}>
      <${Loaded} query=${query}>${(spans) => html`<${Rows} spans=${spans} />`}<//>
    <//>`;
}

function Rows({ spans }) {
  const now = useNow();
  const times = (span) => [
    Date.parse(span.started_at),
    span.ended_at ? Date.parse(span.ended_at) : now,
  ];
  const [start, end] = [times(spans[0])[0], Math.max(...spans.flatMap(times))];
  const share = (length) => `${(100 * length) / (end - start || 1)}%`;

  function bar(span) {
    const [from, to] = times(span);
    const where = span.runner ? ` on ${span.runner}` : "";
    const title = `Attempt ${span.attempt_id}: ${endingOf(span)}, ${duration((to - from) / 1000)}${where}`;
    const place = { left: share(from - start), width: share(to - from) };
    return html`<i class=${lookOf(endingOf(span)).tone} style=${place} title=${title} />`;
  }

  function row([id, own]) {
    const ending = endingOf(own.at(-1));
    const { tone, icon } = lookOf(ending);
    return html`
      <a key=${id} href=${runLink(id)} class=${tone} aria-label="${own[0].name}: ${ending}">
        <span class="name"><${Icon} name=${icon} /><span>${own[0].name}</span></span>
        <span class="track">${own.map(bar)}</span>
      </a>`;
  }

  return html`
    <div class="timeline">${[...Map.groupBy(spans, (span) => span.job_id)].map(row)}</div>
    <div class="timeline-ticks ticks">
      <span>${moment(start)}</span><span>${duration((end - start) / 1000)} in all</span><span>${moment(end)}</span>
    </div>`;
}

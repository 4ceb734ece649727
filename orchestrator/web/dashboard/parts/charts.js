// Charts over time. Their text is HTML, so that it keeps its size at any width.

import { clock, count, day, plural } from "../lib/format.js";
import { html } from "../vendor/preact.js";

const percent = (part, whole) => `${(100 * part) / whole}%`;

const Frame = ({ summary, top, ticks, children }) => html`
  <figure class="chart" role="img" aria-label=${summary}>
    <div class="levels"><span>${top}</span><span>0</span></div>
    <div class="plot">${children}</div>
    <div class="ticks">${ticks.map((tick) => html`<span>${tick}</span>`)}</div>
  </figure>`;

export function ActivityChart({ buckets, isDaily }) {
  const most = Math.max(1, ...buckets.map((one) => one.succeeded + one.failed));
  const total = (key) => buckets.reduce((sum, one) => sum + one[key], 0);
  const when = (one) => (isDaily ? day(one.start) : clock(one.start, false));
  const ticks = [0, 0.25, 0.5, 0.75].map((part) =>
    when(buckets[Math.floor(part * buckets.length)]),
  );
  const summary = `${plural(total("succeeded"), "attempt")} succeeded and ${total("failed")} failed`;
  return html`
    <p class="legend">
      <span><i class="swatch good" /><b>${count(total("succeeded"))}</b> succeeded</span>
      <span><i class="swatch bad" /><b>${count(total("failed"))}</b> failed</span>
    </p>
    <${Frame} summary=${summary} top=${count(most)} ticks=${[...ticks, "now"]}>
      ${buckets.map(
        (one) => html`
          <div class="column" title="${when(one)}: ${one.succeeded} succeeded, ${one.failed} failed">
            ${one.failed > 0 && html`<i class="bad" style=${{ height: percent(one.failed, most) }} />`}
            ${one.succeeded > 0 && html`<i class="good" style=${{ height: percent(one.succeeded, most) }} />`}
          </div>`,
      )}
    <//>`;
}

/** `points` are [time, value]. The limit, if there is one, is drawn as a dashed line. */
export function LineChart({ name, points, limit, limitName, show }) {
  const peak = Math.max(...points.map(([, value]) => value));
  const top = 1.15 * Math.max(peak, limit ?? 0) || 1;
  const [start, end] = [points[0][0], points.at(-1)[0]];
  const height = (value) => 100 - (100 * value) / top;
  const line =
    end > start
      ? points.map(([time, value]) => `${(100 * (time - start)) / (end - start)},${height(value)}`)
      : [0, 100].map((x) => `${x},${height(peak)}`);
  const bound = limit ? `${limitName} ${show(limit)}` : "no limit";
  return html`
    <p class="legend"><b>${name}</b><span class="muted">peak ${show(peak)} · ${bound}</span></p>
    <${Frame} summary="${name}: peak ${show(peak)}, ${bound}" top=${show(top)} ticks=${[clock(start), clock(end)]}>
      <svg viewBox="0 0 100 100" preserveAspectRatio="none">
        <polygon points="0,100 ${line.join(" ")} 100,100" />
        <polyline points=${line.join(" ")} />
      </svg>
      ${Boolean(limit) && html`<div class="limit" style=${{ bottom: percent(limit, top) }}>${bound}</div>`}
    <//>`;
}

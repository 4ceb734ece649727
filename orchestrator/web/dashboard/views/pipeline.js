// One pipeline: its runs as a grid by jobs, and as a list with their inputs and durations.

import { at, queryOf } from "../lib/api.js";
import { count, duration, label, moment, NOTHING } from "../lib/format.js";
import { useLive } from "../lib/live.js";
import { link, runLink } from "../lib/router.js";
import { Icon } from "../parts/icon.js";
import { Card, Countdown, Facts, Heading, Loaded } from "../parts/layout.js";
import { Badge, inWords, leading, lookOf, refined, standing } from "../parts/status.js";
import { html, useLayoutEffect, useRef } from "../vendor/preact.js";
import { lasted, median, usualDuration } from "../workflow/duration.js";
import { inputWords } from "../workflow/inputs.js";
import { StartAgain, ViewSource } from "../workflow/source.js";
import { Backfill } from "./backfill.js";
import { Pages, WorkflowList } from "./workflows.js";

export function Pipeline({ name, before }) {
  const query = useLive(`pipelines/grid${queryOf({ name, before })}`);
  return html`<${Loaded} query=${query}>${(grid) => html`<${Page} grid=${grid} before=${before} />`}<//>`;
}

function Page({ grid, before }) {
  const schedule = useLive(grid.schedule && at`schedules/${grid.schedule}`).data;
  const latest = !before && grid.workflows[0];
  const title = html`${grid.name} ${latest && html`<${Badge} status=${standing(latest)} />`}`;
  const note = html`<a href=${link("pipelines")}>Pipeline</a>${latest && ` · ${latest.folder}`}`;
  const pages = html`<${Pages} before=${before} next=${grid.next_before} />`;
  return html`
    <${Heading} title=${title} note=${note}>
      ${latest && html`<${ViewSource} workflow=${latest} />`}
      ${schedule && html`<${Backfill} schedule=${schedule} />`}
      ${latest && html`<${StartAgain} workflow=${latest} kind="primary" />`}
    <//>
    <${Figures} grid=${grid} schedule=${schedule} />
    <${Card} title="Runs by job" aside=${pages}>
      <${Grid} key=${before} grid=${grid} />
    <//>
    <${Card} title="Inputs and durations"><${WorkflowList} workflows=${grid.workflows} isOfOneName /><//>`;
}

function Figures({ grid: { total, workflows }, schedule }) {
  const ended = workflows.filter((one) => one.state === "done").map(standing);
  const good = ended.filter((status) => status === "completed").length;
  const next = schedule?.next_at
    ? html`<${Countdown} until=${schedule.next_at} then="due" />`
    : "paused";
  const figures = {
    Runs: count(total),
    [total > workflows.length ? "Completed, of those shown" : "Completed"]: ended.length
      ? `${good} of ${ended.length}`
      : NOTHING,
    "Usually takes": duration(usualDuration(workflows)),
    "Next run":
      schedule && !schedule.done
        ? html`${next} <a href=${link("schedules", schedule.name)}>${schedule.name}</a>`
        : null,
  };
  return html`<${Facts} kind="figures raised" of=${figures} />`;
}

/** Time runs from left to right, so on a narrow screen it opens at its right end. */
function Grid({ grid: { workflows, rows, has_more_rows } }) {
  const box = useRef();
  useLayoutEffect(() => {
    box.current.scrollLeft = box.current.scrollWidth;
  }, []);
  const longest = Math.max(0, ...workflows.map((one) => one.duration_secs ?? 0));

  function head(workflow) {
    const status = standing(workflow);
    const facts = [`#${workflow.id}`, label(status), moment(workflow.created_at), lasted(workflow)];
    const text = [...facts, ...inputWords(workflow.inputs)].join(", ");
    const height = `${(100 * (workflow.duration_secs ?? 0)) / (longest || 1)}%`;
    return html`
      <th scope="col" key=${workflow.id}>
        <a href=${link("workflows", workflow.id)} title=${text} aria-label=${text}>
          <span class="column"><i class=${lookOf(status).tone} style=${{ height }} /></span>${workflow.id}
        </a>
      </th>`;
  }

  function row({ name, cells }) {
    const times = cells.map((one) =>
      one?.counts.completed === one?.total ? one?.duration_secs : null,
    );
    return html`
      <tr key=${name}>
        <th scope="row" title=${name}>${name}</th>
        ${cells.map((one, place) => html`<td>${one && cell(name, one, workflows[place])}</td>`).toReversed()}
        <td class="number muted">${duration(median(times))}</td>
      </tr>`;
  }

  const seen = new Set(
    rows.flatMap((one) => one.cells.flatMap((own) => (own ? statusOf(own) : []))),
  );
  return html`
    <div class="grid" ref=${box}>
      <table>
        <thead>
          <tr>
            <th scope="col"><span class="axis"><span>${duration(longest)}</span><span>Duration</span><span>Run</span></span></th>
            ${workflows.toReversed().map(head)}
            <th scope="col" class="number">Usually</th>
          </tr>
        </thead>
        <tbody>${rows.map(row)}</tbody>
      </table>
    </div>
    <p class="key">
      ${[...seen].sort().map((status) => html`<span><span class="cell ${looks(status)}"><${Icon} name=${lookOf(status).icon} /></span>${label(status)}</span>`)}
      ${has_more_rows && html`<span class="muted">Only ${rows.length} jobs have a row. Those that failed are kept first.</span>`}
    </p>`;
}

const statusOf = (one) => leading(refined(one));
const looks = (status) => `${lookOf(status).tone} is-${status}`;

function cell(name, one, workflow) {
  const status = statusOf(one);
  const took = one.duration_secs == null ? "" : `, ${duration(one.duration_secs)}`;
  const text = `${name} in #${workflow.id}: ${one.total > 1 ? inWords(refined(one)) : label(status)}${took}`;
  const isOne = one.total === 1 || lookOf(status).tone === "bad";
  const search = name.replace(/\{.*/s, "");
  const address = isOne ? runLink(one.job_id) : link("workflows", workflow.id, { search });
  return html`<a class="cell ${looks(status)}" href=${address} title=${text} aria-label=${text}><${Icon} name=${lookOf(status).icon} /></a>`;
}

// A workflow's stages from first to last: left to right, or downward on a phone. The nodes are
// buttons over a drawing of edges.

import { count, label } from "../lib/format.js";
import { go, runLink } from "../lib/router.js";
import { Icon } from "../parts/icon.js";
import {
  Badge,
  inWords,
  jobStanding,
  leading,
  lookOf,
  Progress,
  refined,
} from "../parts/status.js";
import { html, useEffect, useState } from "../vendor/preact.js";

const NARROW = matchMedia("(max-width: 760px)");
const HEIGHT = 58;
// `along` is the step from one layer to the next, and `beside` the step within a layer.
const across = (width) => ({ width, along: width + 32, beside: 70 });
const downward = (width) => ({ width, along: 86, beside: width + 8, isDownward: true });

/** Nodes are as wide as the longest name needs, within bounds. */
function widthFor(stages, least) {
  const letters = stages.map(({ name, total }) => name.length + (total > 1 ? 4 : 0));
  return Math.min(280, Math.max(least, 52 + 8.5 * Math.max(0, ...letters)));
}

/** Each stage stands as near as it can to the middle of those that it waits for. */
function placed(stages, { along, beside, isDownward }) {
  const layers = [];
  for (const [number, stage] of stages.entries()) {
    layers[stage.layer] ??= [];
    layers[stage.layer].push(number);
  }
  const fullest = Math.max(...layers.flatMap((layer) => layer.length));
  const offsets = [];
  const pull = (number) => {
    const before = stages[number].depends_on.flatMap((other) => offsets[other] ?? []);
    return before.reduce((sum, offset) => sum + offset, 0) / (before.length || 1);
  };
  layers.forEach((layer) => {
    for (const [place, number] of layer.sort((a, b) => pull(a) - pull(b)).entries()) {
      offsets[number] = (place + (fullest - layer.length) / 2) * beside;
    }
  });
  return stages.map(({ layer }, number) =>
    isDownward
      ? { x: offsets[number], y: layer * along }
      : { x: layer * along, y: offsets[number] },
  );
}

function curve(from, to, { width, along, isDownward }) {
  // It is drawn as if from left to right. For a downward graph, each point is then transposed.
  const point = (a, b) => (isDownward ? `${b},${a}` : `${a},${b}`);
  const [length, breadth] = isDownward ? [HEIGHT, width] : [width, HEIGHT];
  const sideOf = ({ x, y }) => (isDownward ? [y, x + breadth / 2] : [x, y + breadth / 2]);
  const [[back, first], [end, last]] = [sideOf(from), sideOf(to)];
  const [start, bend] = [back + length, (along - length) / 2];
  const level = Math.max(start, end - 2 * bend);
  const turn = `C${point(level + bend, first)} ${point(end - bend, last)} ${point(end, last)}`;
  return `M${point(start, first)}L${point(level, first)}${turn}m${point(-5, -4)}l${point(5, 4)}l${point(-5, 4)}`;
}

function useLayout(stages) {
  const [, redraw] = useState();
  useEffect(() => {
    NARROW.addEventListener("change", redraw);
    return () => NARROW.removeEventListener("change", redraw);
  }, []);
  return NARROW.matches ? downward(widthFor(stages, 146)) : across(widthFor(stages, 168));
}

export function Graph({ stages }) {
  const [opened, open] = useState(null);
  const layout = useLayout(stages);
  const places = placed(stages, layout);
  const width = Math.max(0, ...places.map(({ x }) => x)) + layout.width;
  const height = Math.max(0, ...places.map(({ y }) => y)) + HEIGHT;
  const edges = stages.flatMap((stage, to) =>
    stage.depends_on.map((from) => curve(places[from], places[to], layout)),
  );

  function node(stage, number) {
    const counts = refined(stage);
    const status = leading(counts);
    const { tone, icon } = lookOf(status);
    const isMany = stage.total > 1 || stage.is_fan_out;
    const press = () =>
      isMany ? open(opened === number ? null : number) : go(runLink(stage.jobs[0].id));
    const box = {
      left: places[number].x,
      top: places[number].y,
      width: layout.width,
      height: HEIGHT,
    };
    return html`
      <button type="button" class="node ${tone} is-${status} ${isMany ? "many" : ""}" style=${box} onClick=${press}
        title="${stage.name}: ${inWords(counts)}" aria-expanded=${isMany ? `${opened === number}` : null}>
        <span class="name"><${Icon} name=${icon} /><b>${stage.name}</b>${isMany && `×${count(stage.total)}`}</span>
        ${isMany ? html`<${Progress} counts=${counts} />` : html`<span class="muted">${label(status)}</span>`}
      </button>`;
  }

  return html`
    <div class="graph">
      <div style=${{ width, height }}>
        <svg width=${width} height=${height} aria-hidden="true"><path d=${edges.join("")} /></svg>
        ${stages.map(node)}
      </div>
    </div>
    ${stages[opened] && html`<${Members} stage=${stages[opened]} />`}`;
}

function Members({ stage }) {
  const more = stage.total - stage.jobs.length;
  return html`
    <div class="members padded" role="group" aria-label="Jobs of ${stage.name}">
      ${stage.is_fan_out && html`<span class="muted">One job for each item:</span>`}
      ${stage.jobs.map(
        (job) =>
          html`<a href=${runLink(job.id)} title=${label(jobStanding(job))}><${Badge} status=${jobStanding(job)}>${job.name}<//></a>`,
      )}
      ${more > 0 && html`<span class="muted">and ${count(more)} more</span>`}
    </div>`;
}

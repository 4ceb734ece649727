// A workflow's stages in columns, from first to last. The nodes are buttons over a drawing of edges.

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
import { html, useState } from "../vendor/preact.js";

const [WIDTH, HEIGHT, ACROSS, DOWN] = [168, 58, 200, 70];

/** Each stage stands as near as it can to the middle of those that it waits for. */
function placed(stages) {
  const layers = [];
  for (const [number, stage] of stages.entries()) {
    layers[stage.layer] ??= [];
    layers[stage.layer].push(number);
  }
  const tallest = Math.max(...layers.flatMap((layer) => layer.length));
  const places = [];
  const pull = (number) => {
    const before = stages[number].depends_on.flatMap((other) => places[other]?.y ?? []);
    return before.reduce((sum, y) => sum + y, 0) / (before.length || 1);
  };
  layers.forEach((layer, column) => {
    for (const [row, number] of layer.sort((a, b) => pull(a) - pull(b)).entries()) {
      places[number] = { x: column * ACROSS, y: (row + (tallest - layer.length) / 2) * DOWN };
    }
  });
  return [places, (layers.length - 1) * ACROSS + WIDTH, (tallest - 1) * DOWN + HEIGHT];
}

function curve(from, to) {
  const [x, y, endY] = [from.x + WIDTH, from.y + HEIGHT / 2, to.y + HEIGHT / 2];
  const bend = (ACROSS - WIDTH) / 2;
  const level = Math.max(x, to.x - 2 * bend);
  return `M${x},${y}H${level}C${level + bend},${y} ${to.x - bend},${endY} ${to.x},${endY}m-5,-4l5,4l-5,4`;
}

export function Graph({ stages }) {
  const [opened, open] = useState(null);
  const [places, width, height] = placed(stages);
  const edges = stages.flatMap((stage, to) =>
    stage.depends_on.map((from) => curve(places[from], places[to])),
  );

  function node(stage, number) {
    const counts = refined(stage);
    const status = leading(counts);
    const { tone, icon } = lookOf(status);
    const isMany = stage.total > 1 || stage.is_fan_out;
    const press = () =>
      isMany ? open(opened === number ? null : number) : go(runLink(stage.jobs[0].id));
    const box = { left: places[number].x, top: places[number].y, width: WIDTH, height: HEIGHT };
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

import { duration, size } from "../lib/format.js";
import { useLive } from "../lib/live.js";
import { LineChart } from "../parts/charts.js";
import { Empty, Facts, Loaded } from "../parts/layout.js";
import { Took } from "../parts/runs.js";
import { html } from "../vendor/preact.js";
import { useAttempt } from "./attempts.js";

export function Resources({ run, why }) {
  const [attempt, query, picker] = useAttempt(why.attempts);
  const everyMs = attempt && !attempt.ended_at ? 1000 : null;
  const samples = useLive(attempt && `runs/${run.id}/samples?${query}&limit=400`, { everyMs });
  if (!attempt)
    return html`<${Empty} text="Its use of CPU and memory will show here once it starts." />`;
  const against = (limit, show) => (limit ? ` of ${show(limit)}` : "");
  const facts = {
    Duration: html`<${Took} run=${attempt} />${against(run.timeout_secs, duration)}`,
    "CPU time": duration(attempt.cpu_secs ?? samples.data?.at(-1)?.cpu_secs),
    "Peak memory": size(attempt.peak_memory_bytes) + against(run.memory_limit_bytes, size),
  };

  function charts(found) {
    if (!found.length)
      return html`<${Empty} text="No samples: the first comes after a quarter of a second." />`;
    const series = (key) => found.map((one) => [Date.parse(one.time), one[key]]);
    return html`
      <${LineChart} name="CPU" points=${series("cpu_percent")} limit=${100 * run.num_cpus}
        limitName="requested" show=${(value) => `${Math.round(value)}%`} />
      <${LineChart} name="Memory" points=${series("memory_bytes")} limit=${run.memory_limit_bytes}
        limitName="limit" show=${size} />`;
  }

  return html`
    <div class="actions">${picker}</div>
    <${Facts} of=${facts} />
    <${Loaded} query=${samples}>${charts}<//>`;
}

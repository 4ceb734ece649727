// Backfill a schedule: choose the days, see which windows would run, and then run them.

import { at, post } from "../lib/api.js";
import { count, plural } from "../lib/format.js";
import { Dialog, DialogButton } from "../parts/dialog.js";
import { Form } from "../parts/form.js";
import { tell } from "../parts/toasts.js";
import { html, useState } from "../vendor/preact.js";

const MOST_LISTED = 40;
const FIELDS = () => [
  { key: "from", name: "First day", type: "date", required: true },
  { key: "to", name: "Last day", type: "date", required: true },
];

export const Backfill = ({ schedule }) =>
  schedule.at
    ? null
    : html`<${DialogButton} name="Backfill" Content=${Days} schedule=${schedule} />`;

function Days({ schedule: { name, timezone }, close }) {
  const [plan, setPlan] = useState(null);
  const path = at`schedules/${name}/backfill`;

  async function submit(days) {
    const isSeen = plan?.runs.length && plan.days.from === days.from && plan.days.to === days.to;
    if (!isSeen) return setPlan({ days, ...(await post(path, { ...days, dry_run: true })) });
    const done = await post(path, days);
    tell(`Queued ${plural(done.runs.length, "run")} of ${name}.`);
    close();
  }

  const verb = plan?.runs.length ? `Queue ${plural(plan.runs.length, "run")}` : "Preview";
  return html`
    <${Dialog} name="Backfill" title="Backfill ${name}" kind="modal large" onClose=${close}>
      <p class="padded lead muted">
        This runs each past window of these days that has not run, oldest first.${timezone && ` The days are those of ${timezone}.`}
      </p>
      <div onInput=${() => setPlan(null)}><${Form} fields=${FIELDS} submit=${submit} verb=${verb} /></div>
      ${plan && html`<${Plan} plan=${plan} />`}
    <//>`;
}

function Plan({ plan: { runs, already_run } }) {
  // The text has the schedule's own time zone, which a Date would lose.
  const chip = (run) =>
    html`<span class="chip">${run.scheduled_for.slice(0, 16).replace("T", " ")}</span>`;
  return html`
    <div class="padded stack plan" role="status">
      <p>
        Nothing has changed yet. ${plural(runs.length, "window")} would run${already_run > 0 && `, and ${count(already_run)} already ran`}.
      </p>
      <p class="chips">
        ${runs.slice(0, MOST_LISTED).map(chip)}
        ${runs.length > MOST_LISTED && html`<span class="muted">and ${count(runs.length - MOST_LISTED)} more</span>`}
      </p>
    </div>`;
}

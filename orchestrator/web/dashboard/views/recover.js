// Recover, with its dry run shown first.

import { post } from "../lib/api.js";
import { plural } from "../lib/format.js";
import { useOnce } from "../lib/live.js";
import { Action } from "../parts/action.js";
import { Dialog, DialogButton } from "../parts/dialog.js";
import { Loaded, Words } from "../parts/layout.js";
import { Badge } from "../parts/status.js";
import { Table } from "../parts/table.js";
import { html, useState } from "../vendor/preact.js";

const COLUMNS = [
  ["Job", (one) => one.name, "clipped"],
  ["Cause", (one) => html`<${Badge} status=${one.cause} />`],
  [
    "Plan",
    (one) =>
      one.advice
        ? html`<${Words} text="Left alone: ${one.advice}" />`
        : one.changes.join(", ") || "Runs again",
    "wrapped",
  ],
];

export const Recover = ({ path }) =>
  html`<${DialogButton} name="Recover" Content=${DryRun} path=${`${path}/recover`} />`;

function DryRun({ path, close }) {
  const [retriesAll, setRetriesAll] = useState(false);
  const preview = () => post(path, { dry_run: true, retry_unknown: retriesAll });
  const query = useOnce(`${path} ${retriesAll}`, preview);

  async function recover() {
    const done = await post(path, { retry_unknown: retriesAll });
    close();
    return `Running ${plural(done.retried.length, "job")} again.`;
  }

  const count = query.data?.retried.length ?? 0;
  return html`
    <${Dialog} name="Recover: dry run" kind="modal large" onClose=${close}>
      <${Loaded} query=${query}>
        ${(plan) => html`
          <p class="padded">Nothing has changed yet. ${plural(count, "job")} would run again.</p>
          <${Table} columns=${COLUMNS} rows=${[...plan.retried, ...plan.left_alone].slice(0, 200)}
            empty="No job has failed." />`}
      <//>
      <footer class="actions">
        <label class="field tick apart">
          <span>Retry failures of unknown cause too</span>
          <input type="checkbox" checked=${retriesAll} onChange=${(e) => setRetriesAll(e.target.checked)} />
        </label>
        ${count > 0 && html`<${Action} name="Recover ${plural(count, "job")}" kind="primary" act=${recover} />`}
      </footer>
    <//>`;
}

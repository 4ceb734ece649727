// Recover, with its dry run shown first.

import { post } from "../lib/api.js";
import { plural } from "../lib/format.js";
import { Action } from "../parts/action.js";
import { Dialog } from "../parts/dialog.js";
import { Loaded, Words } from "../parts/layout.js";
import { Badge } from "../parts/status.js";
import { Table } from "../parts/table.js";
import { html, useEffect, useState } from "../vendor/preact.js";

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

export function Recover({ path }) {
  const [isOpen, setOpen] = useState(false);
  return html`
    <button type="button" onClick=${() => setOpen(true)}>Recover</button>
    ${isOpen && html`<${DryRun} path=${`${path}/recover`} close=${() => setOpen(false)} />`}`;
}

function DryRun({ path, close }) {
  const [retriesAll, setRetriesAll] = useState(false);
  const [query, setQuery] = useState({});
  useEffect(() => {
    let show = setQuery;
    show({});
    post(path, { dry_run: true, retry_unknown: retriesAll }).then(
      (data) => show?.({ data }),
      (error) => show?.({ error: error.message }),
    );
    return () => {
      show = null;
    };
  }, [retriesAll]);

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

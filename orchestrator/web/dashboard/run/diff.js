// The changes that a run made in its worktree.

import { request } from "../lib/api.js";
import { count, plural } from "../lib/format.js";
import { useOnce } from "../lib/live.js";
import { Empty, Loaded } from "../parts/layout.js";
import { html, useState } from "../vendor/preact.js";

const MOST_BYTES = 256 << 10;

/** A diff makes the server run git, so it is read again only when the run moves on, or on request. */
export function Diff({ run }) {
  const [turn, setTurn] = useState(0);
  const read = () => request("GET", `jobs/${run.id}/diff?limit=${MOST_BYTES}`);
  const query = useOnce(`${run.status} ${run.attempt_id} ${turn}`, read, { keepsOld: true });
  const again = html`<button type="button" onClick=${() => setTurn(turn + 1)}>Refresh</button>`;
  if (query.error) return html`<${Empty} text=${query.error} /><p class="centered">${again}</p>`;
  return html`<${Loaded} query=${query}>${(diff) => html`<${Changes} diff=${diff} again=${again} />`}<//>`;
}

const Lines = ({ added, deleted }) =>
  added == null
    ? html`<span class="muted">binary</span>`
    : html`<span class="lines"><b class="good">+${count(added)}</b> <b class="bad">−${count(deleted)}</b></span>`;

function Changes({ diff: { job_id, branch, base_commit, files, patch, truncated }, again }) {
  const total = (key) => files.reduce((sum, file) => sum + (file[key] ?? 0), 0);
  const patches = patchesOf(patch);
  const file = (one, place) => html`
    <details key=${one.path} class="file" open=${place < 20}>
      <summary>
        <span class="path">${one.renamed_from && `${one.renamed_from} → `}${one.path}</span>
        <${Lines} ...${one} />
      </summary>
      <${Patch} text=${patches[place]} />
    </details>`;
  return html`
    <div class="actions">
      <b>${plural(files.length, "file")} changed</b>
      <${Lines} added=${total("added")} deleted=${total("deleted")} />
      <span class="muted apart">
        since <code>${base_commit.slice(0, 8)}</code>${branch ? html`, on <code>${branch}</code>` : ". It has no branch now."}
      </span>
      ${again}
    </div>
    ${
      truncated &&
      html`<p class="notice warn"><span>This is only the start of the diff. For all of it, run <code>orch diff ${job_id}</code>.</span></p>`
    }
    ${files.map(file)}`;
}

/** One text for each file, in order. Git writes two parts for a file that became a link. */
function patchesOf(patch) {
  const headOf = (text) => text?.split("\n", 1)[0];
  const patches = [];
  for (const part of patch.split(/(?<=\n)(?=diff --git )/)) {
    patches.push(headOf(part) === headOf(patches.at(-1)) ? patches.pop() + part : part);
  }
  return patches;
}

function Patch({ text }) {
  if (!text) return html`<p class="muted padded">The diff was cut before this file.</p>`;
  const lines = text.replace(/\n$/, "").split("\n");
  const firstHunk = lines.findIndex((line) => line.startsWith("@@"));
  const isTelling = (line) => !/^(diff --git|index|---|\+\+\+) /.test(line);
  const start = firstHunk < 0 ? lines.length : firstHunk;
  const shown = [...lines.slice(0, start).filter(isTelling), ...lines.slice(start)];
  const toneOf = (line) => ({ "+": "good", "-": "bad", " ": null })[line[0]];
  const classOf = (line) => (toneOf(line) === undefined ? "quiet" : toneOf(line));
  return html`<pre class="patch">${shown.map((line) => html`<span class=${classOf(line)}>${line}${"\n"}</span>`)}</pre>`;
}

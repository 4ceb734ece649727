// A workflow's text with line numbers: to read, or to edit with its faulty lines marked.

import { html, useMemo } from "../vendor/preact.js";

const MOST_COLORED = 200_000;
const PARTS =
  /(?<=^|\s)(?<comment>(?:#|\/\/) .*)|(?<secret><secret left out>)|(?<slot>\$?\{[\w.:-]+\})|(?<=^[ -]{0,40}|[{,] ?)(?<entry>"?[\w-]+"?)(?=:(?:\s|$))/gm;

function colored(text) {
  if (text.length > MOST_COLORED) return text;
  const pieces = [];
  let end = 0;
  for (const match of text.matchAll(PARTS)) {
    const kind = Object.keys(match.groups).find((name) => match.groups[name]);
    pieces.push(text.slice(end, match.index), html`<span class=${kind}>${match[0]}</span>`);
    end = match.index + match[0].length;
  }
  return [...pieces, text.slice(end)];
}

const lineCount = (text) => text.split("\n").length;

const Gutter = ({ lines }) =>
  html`<div class="gutter" aria-hidden="true">${Array.from({ length: lines }, (_, n) => n + 1).join("\n")}</div>`;

export function Code({ text }) {
  const shown = text.trimEnd();
  return html`
    <div class="code-box" tabindex="0" role="group" aria-label="Source">
      <div class="sheet-of-code">
        <${Gutter} lines=${lineCount(shown)} />
        <pre>${useMemo(() => colored(shown), [shown])}</pre>
      </div>
    </div>`;
}

/** The text area grows with its text, so that it scrolls together with the numbers and the marks. */
export function Editor({ text, onInput, faults, box, placeholder }) {
  const lines = lineCount(text);
  const mark = (line) => html`<i class="fault" style=${{ top: `calc(${line - 1}lh + 10px)` }} />`;
  return html`
    <div class="code-box editor">
      <div class="sheet-of-code">
        <${Gutter} lines=${lines} />
        <textarea ref=${box} aria-label="Workflow text" rows=${Math.max(16, lines + 1)} wrap="off"
          spellcheck=${false} autocapitalize="off" placeholder=${placeholder} value=${text}
          aria-invalid=${`${faults.length > 0}`} onInput=${(event) => onInput(event.target.value)} />
        ${[...new Set(faults)].map(mark)}
      </div>
    </div>`;
}

/** Select a line of an Editor, and bring it into view. */
export function selectLine(area, line) {
  const lines = area.value.split("\n");
  const start = lines.slice(0, line - 1).reduce((sum, one) => sum + one.length + 1, 0);
  area.focus();
  area.setSelectionRange(start, start + (lines[line - 1]?.length ?? 0));
  const height = Number.parseFloat(getComputedStyle(area).lineHeight);
  area.closest(".code-box").scrollTop = (line - 4) * height;
}

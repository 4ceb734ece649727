import { cssOf, parse } from "../lib/ansi.js";
import { size } from "../lib/format.js";
import { Choices, Empty, Problem } from "../parts/layout.js";
import { html, useLayoutEffect, useMemo, useRef, useState } from "../vendor/preact.js";
import { useAttempt } from "./attempts.js";
import { useLog } from "./log.js";

export function Output({ run, why }) {
  const [attempt, query, picker] = useAttempt(why.attempts);
  const [chosen, choose] = useState("stdout");
  if (!attempt) return html`<${Empty} text="Its output will show here once it starts." />`;
  const streams = ["stdout", "stderr"].filter((name) => attempt[name]);
  const isOne = streams.length < 2 || attempt.stdout === attempt.stderr;
  const stream = isOne ? streams[0] : chosen;
  const path = `jobs/${run.id}/logs?${query}&stream=${stream}`;
  const log = stream
    ? html`<${Log} key=${path} path=${path} isGrowing=${!attempt.ended_at} />`
    : html`<${Empty} text="Its stdio setting keeps no output." />`;
  return html`
    <div class="actions">
      ${picker}
      ${!isOne && html`<${Choices} name="Stream" options=${streams} value=${stream} onChange=${choose} />`}
    </div>
    ${log}`;
}

function Log({ path, isGrowing }) {
  const [follows, setFollows] = useState(true);
  const [{ pieces, size: total, error, move: lastMove }, move] = useLog(path, isGrowing, follows);
  const [from, to] = [pieces[0]?.offset ?? 0, pieces.at(-1)?.next_offset ?? 0];
  const box = useRef();
  const hasPaged = useRef(false);
  const content = useMemo(() => drawn(pieces.map((piece) => piece.text).join("")), [pieces]);
  useLayoutEffect(() => {
    if (!box.current) return;
    if (follows) box.current.scrollTop = box.current.scrollHeight;
    else if (lastMove === "start" || lastMove === "earlier") box.current.scrollTop = 0;
    else if (lastMove === "later" && hasPaged.current) {
      const share = (pieces.at(-1).offset - from) / (to - from); // Where the new piece begins.
      box.current.scrollTop = share * box.current.scrollHeight - box.current.clientHeight / 2;
    }
  }, [pieces, follows]);
  if (error) return html`<${Problem} text=${error} />`;

  function button(name, where, isUseful) {
    const press = () => {
      hasPaged.current = where !== "end";
      setFollows(where === "end");
      move(where);
    };
    return html`<button type="button" disabled=${!isUseful} onClick=${press}>${name}</button>`;
  }
  // Whoever scrolls up is reading, and must not be pulled back down.
  function onScroll({ target }) {
    const isAtEnd = target.scrollHeight - target.scrollTop - target.clientHeight <= 40;
    if (!hasPaged.current) setFollows(isAtEnd);
  }
  const part =
    from > 0 || to < total ? `${size(to - from)} at byte ${from.toLocaleString()}, of ` : "";
  return html`
    <pre class="terminal" ref=${box} tabindex="0" role="region" aria-label="Output" onScroll=${onScroll}>
      ${total === 0 ? html`<i>${isGrowing ? "Nothing yet." : "It wrote nothing here."}</i>` : content}
    </pre>
    <div class="actions">
      <span class="muted apart">${part}${size(total)}${isGrowing && follows && " · following"}</span>
      ${button("Start", "start", from > 0)}${button("Earlier", "earlier", from > 0)}
      ${button("Later", "later", to < total)}${button(isGrowing ? "Follow" : "End", "end", !follows)}
    </div>`;
}

/** Neighbours of one style are joined, so that a plain log is a single text node. */
function drawn(text) {
  const runs = [{ text: "", style: {} }];
  for (const line of parse(text)) {
    for (const piece of line) {
      if (piece.style === runs.at(-1).style) runs.at(-1).text += piece.text;
      else runs.push({ ...piece });
    }
    runs.at(-1).text += "\n";
  }
  return runs.map((run) => html`<span style=${cssOf(run.style)}>${run.text}</span>`);
}

// Starts a workflow from pasted text, and shows each error at its line.

import { post, queryOf } from "../lib/api.js";
import { plural } from "../lib/format.js";
import { useLive } from "../lib/live.js";
import { go, link } from "../lib/router.js";
import { Form } from "../parts/form.js";
import { Icon } from "../parts/icon.js";
import { Card, Heading, Loaded, Words } from "../parts/layout.js";
import { tell } from "../parts/toasts.js";
import { html, useEffect, useRef, useState } from "../vendor/preact.js";
import { Editor, selectLine } from "../workflow/code.js";
import { changedInputs, inputFields, inputValues, LEFT_OUT } from "../workflow/inputs.js";
import { useSource } from "../workflow/source.js";

const EXAMPLE = `name: hello
inputs:
  who: {default: world}
jobs:
  - name: greet
    command: echo Hello, {who}`;
const FOLDER = {
  key: "cwd",
  name: "Folder",
  placeholder: "/path/to/project",
  hint: "Where its jobs run, on the server. If empty, the server's own folder.",
};

/** With `from` in the address, it begins with the text, the folder and the inputs of that workflow. */
export function NewWorkflow({ query }) {
  const from = /^\d+$/.test(query.from ?? "") && query.from;
  const source = useSource(from, query.file === "now");
  const earlier = useLive(from && `workflows/${from}`);
  const copy = (workflow) =>
    html`<${Loaded} query=${source}>${({ text }) => html`<${Draft} first=${text ?? ""} earlier=${workflow} />`}<//>`;
  return html`
    <${Heading} title="New workflow"
      note="Paste a workflow in YAML, JSON or KDL. It runs with the supervisor's environment." />
    ${from ? html`<${Loaded} query=${earlier}>${copy}<//>` : html`<${Draft} first="" />`}`;
}

/** The inputs that the text declares. While it does not parse, they stay as they were. */
function useDeclared(text) {
  const [declared, setDeclared] = useState([]);
  useEffect(() => {
    if (!text.includes("inputs")) return setDeclared([]);
    let show = setDeclared;
    const ask = () =>
      post("validate/inputs", { spec: text }).then(
        (found) => show?.(found),
        () => {},
      );
    const timer = setTimeout(ask, 300);
    return () => {
      show = null;
      clearTimeout(timer);
    };
  }, [text]);
  return declared;
}

function placed(message) {
  const [, line, rest] = /^body(?::(\d+))?: (.*)/s.exec(message) ?? [];
  return { line: line ? Number(line) : null, message: rest ?? message };
}

/** A secret that was left out of a copied text must not run as if it were the secret. */
const gapsIn = (text) =>
  text.split("\n").flatMap((one, place) =>
    one.includes(LEFT_OUT)
      ? {
          line: place + 1,
          message: "a secret was left out here. Write it in, or read it from the environment.",
        }
      : [],
  );

function Draft({ first, earlier }) {
  const [text, setText] = useState(first);
  const [verdict, setVerdict] = useState({});
  const declared = useDeclared(text);
  const [area, pressed] = [useRef(), useRef()];

  async function send(values) {
    const refuse = (problems) => setVerdict({ text, problems });
    if (!text.trim()) return refuse([{ message: "There is no text yet. Paste a workflow." }]);
    if (gapsIn(text).length) return refuse(gapsIn(text));
    const query = queryOf({ cwd: values.cwd });
    const body = { spec: text, inputs: changedInputs(declared, values, {}) };
    try {
      if (pressed.current === "check")
        return setVerdict({ text, outline: await post(`validate${query}`, body) });
      const started = await post(`workflows${query}`, body);
      tell(`Started ${started.name} #${started.id}.`);
      go(link("workflows", started.id));
    } catch (error) {
      refuse((error.problems ?? [error.message]).map(placed));
    }
  }

  // After an edit the lines may have moved, so the marks go. The errors stay to be worked through.
  const isFresh = verdict.text === text;
  const faults = isFresh ? (verdict.problems ?? []).flatMap((one) => one.line ?? []) : [];
  const notePress = (event) => {
    pressed.current = event.submitter?.value;
  };
  return html`
    <div class="draft">
      <${Card} title="Text">
        <${Editor} text=${text} onInput=${setText} faults=${faults} box=${area} placeholder=${EXAMPLE} />
      <//>
      <div class="stack" onSubmitCapture=${notePress}>
        <${Card} title=${declared.length ? "Inputs and folder" : "Where it runs"}>
          <${Form} fields=${() => [...inputFields(declared, earlier?.inputs), FOLDER]} submit=${send} verb="Start"
            initial=${earlier && { ...inputValues(earlier.inputs), cwd: earlier.folder }}>
            <button type="submit" value="check">Check</button>
          <//>
        <//>
        ${verdict.problems && html`<${Notes} tone="bad" noun="error" notes=${verdict.problems} area=${area} />`}
        ${isFresh && verdict.outline && html`<${Valid} outline=${verdict.outline} area=${area} />`}
      </div>
    </div>`;
}

const Valid = ({ outline: { name, jobs, warnings }, area }) => html`
  <p class="notice good" role="status">
    <${Icon} name="check" /><span>${name} is valid, and has ${plural(jobs.length, "job")}.</span>
  </p>
  ${warnings.length > 0 && html`<${Notes} tone="warn" noun="warning" notes=${warnings.map(placed)} area=${area} />`}`;

function Notes({ tone, noun, notes, area }) {
  const note = ({ line, message }) => html`
    <li>
      ${line && html`<button type="button" onClick=${() => selectLine(area.current, line)}>Line ${line}</button>`}
      <span><${Words} text=${message} /></span>
    </li>`;
  return html`
    <div class="callout ${tone}" role="alert">
      <h2><${Icon} name="alert" />${plural(notes.length, noun)}</h2>
      <ul class="notes">${notes.map(note)}</ul>
    </div>`;
}

// The dialogs that show a workflow's source, and that start it again.

import { post, request } from "../lib/api.js";
import { plural } from "../lib/format.js";
import { useOnce } from "../lib/live.js";
import { go, link } from "../lib/router.js";
import { Action } from "../parts/action.js";
import { Dialog } from "../parts/dialog.js";
import { Form } from "../parts/form.js";
import { Choices, Loaded, Problem, Words } from "../parts/layout.js";
import { tell } from "../parts/toasts.js";
import { html, useState } from "../vendor/preact.js";
import { Code } from "./code.js";
import { changedInputs, inputFields, inputValues } from "./inputs.js";

const [STORED, FILE] = ["As it ran", "As the file is now"];
const NO_SOURCE =
  "This workflow has no stored source. It came from Python, or from a release that did not keep the text.";

/** It is asked for once, so that a form does not change while someone fills it in. */
export function useSource(id, fromFile = false) {
  const path = id && `workflows/${id}/source?from_file=${fromFile}`;
  return useOnce(path, () => request("GET", path));
}

/** The dialog keeps the workflow that it was opened for, even if a newer one takes its place. */
function Opener({ name, kind, size, workflow, Content }) {
  const [opened, open] = useState(null);
  const close = () => open(null);
  return html`
    <button type="button" class=${kind} onClick=${() => open(workflow)}>${name}</button>
    ${
      opened &&
      html`<${Dialog} name=${name} title="${name}: ${opened.name} #${opened.id}" kind="modal ${size}" onClose=${close}>
        <${Content} workflow=${opened} close=${close} />
      <//>`
    }`;
}

export const ViewSource = ({ workflow }) =>
  html`<${Opener} name="Source" size="widest" workflow=${workflow} Content=${Source} />`;

export const StartAgain = ({ workflow, kind }) =>
  html`<${Opener} name="Start again" size="large" kind=${kind} workflow=${workflow} Content=${Again} />`;

/** The stored source and the chosen version. There is a choice only if the file has changed. */
function useVersions(id, first) {
  const [version, choose] = useState(first);
  const stored = useSource(id);
  const hasChanged = stored.data?.file === "changed";
  const fromFile = hasChanged && version === FILE;
  const present = useSource(fromFile && id, true);
  const choice =
    hasChanged &&
    html`
      <div class="notice warn versions">
        <span>The file has changed since this workflow was stored.</span>
        <${Choices} name="Version" options=${[STORED, FILE]} value=${version} onChange=${choose} />
      </div>`;
  return { query: fromFile ? present : stored, fromFile, choice };
}

function Origin({ source: { path, file } }) {
  if (!path) return "Its text came from no file.";
  return html`<code>${path}</code>${file === "missing" && " can no longer be read, so this is the stored text."}`;
}

function Source({ workflow }) {
  const { query, fromFile, choice } = useVersions(workflow.id, STORED);
  const copy = link("workflows", "new", { from: workflow.id, file: fromFile ? "now" : "" });
  const shown = (source) =>
    source.text == null
      ? html`<p class="padded">${NO_SOURCE} Each job's Command tab still shows what that job runs.</p>`
      : html`
        <p class="padded muted prose"><${Origin} source=${source} />${source.is_redacted && " Secrets are left out."}</p>
        <${Problem} text=${source.problems.join("\n")} />
        ${
          source.text &&
          html`<${Code} text=${source.text} />
            <footer class="actions"><a class="button" href=${copy}>Edit a copy</a></footer>`
        }`;
  return html`${choice}<${Loaded} query=${query}>${shown}<//>`;
}

function Again({ workflow, close }) {
  const { query, fromFile, choice } = useVersions(workflow.id, FILE);

  function form(source) {
    if (source.text == null)
      return html`<${InPlace} workflow=${workflow} close=${close} why=${NO_SOURCE} />`;
    if (workflow.on_slurm) {
      const why = `This workflow ran on Slurm. To make a new one there, run \`orch slurm submit ${source.path ?? "FILE"}\`.`;
      return html`<${InPlace} workflow=${workflow} close=${close} why=${why} />`;
    }
    if (source.problems.length) return html`<${Problem} text=${source.problems.join("\n")} />`;
    const fields = () => [
      ...inputFields(source.inputs, workflow.inputs),
      { key: "no_cache", name: "Run cached jobs too", type: "checkbox" },
    ];
    async function start(values, first) {
      const inputs = changedInputs(source.inputs, values, first);
      const body = { inputs, from_file: fromFile, no_cache: values.no_cache };
      const started = await post(`workflows/${workflow.id}/repeat`, body);
      close();
      tell(`Started ${started.name} #${started.id}.`);
      go(link("workflows", started.id));
    }
    return html`
      <p class="padded lead muted prose">This makes a new workflow, which runs in <code>${workflow.folder}</code> with the same environment.</p>
      <${Form} key=${fromFile} fields=${fields} initial=${inputValues(workflow.inputs)} submit=${start} verb="Start" />`;
  }
  return html`${choice}<${Loaded} query=${query}>${form}<//>`;
}

/** What can still be done for a workflow of which no copy can be made. */
function InPlace({ workflow, close, why }) {
  const path = `workflows/${workflow.id}`;
  async function runAll() {
    const reset = await post(`${path}/reset_status`);
    await post(`${path}/start`);
    close();
    return `Running ${plural(reset.jobs.length, "job")} again.`;
  }
  return html`
    <div class="padded stack">
      <p><${Words} text=${why} /></p>
      <p>${workflow.settled ? "You can" : "Once it has ended, you can"} run all its jobs again in this same workflow, with the same inputs.</p>
    </div>
    <footer class="actions">
      ${!workflow.on_slurm && html`<a class="button" href=${link("workflows", "new", { from: workflow.id })}>Paste its text</a>`}
      ${
        workflow.settled &&
        html`<${Action} name="Run all jobs again" kind="primary" act=${runAll}
          asks="Every job runs again, even those that completed, and their results are replaced." />`
      }
    </footer>`;
}

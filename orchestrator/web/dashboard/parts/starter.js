// The dialog that runs a prompt now.

import { post } from "../lib/api.js";
import { useLive } from "../lib/live.js";
import { go, runLink } from "../lib/router.js";
import { html, useState } from "../vendor/preact.js";
import { Dialog } from "./dialog.js";
import { Form } from "./form.js";
import { Empty } from "./layout.js";

export const namesOf = (query) => query.data?.map((one) => one.name) ?? [];

export const WORKSPACE = {
  key: "workspace",
  name: "Workspace",
  placeholder: "/path/to/repository",
  hint: "A folder on the server. If empty, the server's own.",
};

export function RunNow(chosen) {
  const [isOpen, setOpen] = useState(false);
  return html`
    <button type="button" onClick=${() => setOpen(true)}>Run now</button>
    ${isOpen && html`<${Starter} chosen=${chosen} close=${() => setOpen(false)} />`}`;
}

function Starter({ chosen, close }) {
  const [profiles, prompts] = [useLive("profiles"), useLive("prompts")];
  const fields = (values) => [
    { key: "profile", name: "Profile", options: namesOf(profiles) },
    { key: "prompt", name: "Prompt", options: ["", ...namesOf(prompts)] },
    !values.prompt && { key: "text", name: "Text", type: "lines", required: true },
    WORKSPACE,
  ];

  async function start(body) {
    const run = await post("runs", body);
    close();
    go(runLink(run.id, "Output"));
  }

  const form = profiles.data?.length
    ? html`<${Form} fields=${fields} initial=${chosen} submit=${start} verb="Run" />`
    : html`<${Empty} text="A prompt runs through a profile. Add one under Profiles first." />`;
  return html`<${Dialog} name="Run a prompt" onClose=${close}>${profiles.data && prompts.data && form}<//>`;
}

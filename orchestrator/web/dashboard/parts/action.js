import { refresh } from "../lib/live.js";
import { html, useState } from "../vendor/preact.js";
import { Dialog } from "./dialog.js";
import { Form } from "./form.js";
import { tell } from "./toasts.js";

/** A button for a request. `act` returns what to say of it. With `asks`, it asks that first. */
export function Action({ name, act, asks, kind }) {
  const [phase, setPhase] = useState("idle");

  async function run() {
    setPhase("busy");
    try {
      tell(await act());
    } catch (error) {
      tell(error.message, "bad");
    }
    setPhase("idle");
    refresh();
  }

  const press = () => phase === "idle" && (asks ? setPhase("asking") : run());
  const back = () => setPhase("idle");
  return html`
    <button type="button" class=${kind} aria-busy=${`${phase === "busy"}`} onClick=${press}>${name}</button>
    ${
      phase === "asking" &&
      html`
        <${Dialog} name="Are you sure?" onClose=${back}>
          <p class="padded">${asks}</p>
          <footer class="actions">
            <button type="button" onClick=${back}>Go back</button>
            <button type="button" class="primary danger" onClick=${run}>${name}</button>
          </footer>
        <//>`
    }`;
}

/** A button for a request that takes a form. `act` gets the form's values. Its children explain it. */
export function FormAction({ name, title = name, kind, fields, act, children }) {
  const [isOpen, setOpen] = useState(false);
  const close = () => setOpen(false);
  async function submit(values) {
    tell(await act(values));
    close();
  }
  return html`
    <button type="button" class=${kind} onClick=${() => setOpen(true)}>${name}</button>
    ${
      isOpen &&
      html`
        <${Dialog} name=${title} onClose=${close}>
          <div class="padded stack lead">${children}</div>
          <${Form} fields=${fields} submit=${submit} verb=${name} isDangerous=${kind === "danger"} />
        <//>`
    }`;
}

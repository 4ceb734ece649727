import { html, useLayoutEffect, useRef, useState } from "../vendor/preact.js";
import { Icon } from "./icon.js";

/** The browser's own dialog keeps the focus inside it, closes on Escape, and gives the focus back. */
export function Dialog({ name, title = name, kind = "modal", onClose, children }) {
  const box = useRef();
  useLayoutEffect(() => {
    const element = box.current;
    element.showModal();
    element.firstElementChild.focus();
    return () => element.close();
  }, []);

  function dismiss(event) {
    if (event.target !== box.current) return;
    event.preventDefault();
    onClose();
  }

  // A stray click outside closes a drawer, but must not throw away what was typed in a form.
  return html`
    <dialog class=${kind} ref=${box} aria-label=${name} oncancel=${dismiss}
      onMouseDown=${kind === "drawer" ? dismiss : null}>
      <div class="sheet" tabindex="-1">
        <header>
          <h2>${title}</h2>
          <button type="button" class="plain" aria-label="Close" onClick=${onClose}>
            <${Icon} name="cross" />
          </button>
        </header>
        ${children}
      </div>
    </dialog>`;
}

/** A button that opens `Content`, which draws a Dialog. It gets `close` and the other properties. */
export function DialogButton({ name, kind, Content, ...given }) {
  const [isOpen, setOpen] = useState(false);
  return html`
    <button type="button" class=${kind} onClick=${() => setOpen(true)}>${name}</button>
    ${isOpen && html`<${Content} ...${given} close=${() => setOpen(false)} />`}`;
}

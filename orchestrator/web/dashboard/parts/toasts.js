// Brief word of what an action did, or why it could not.

import { signal, useSignal } from "../lib/signal.js";
import { html, useLayoutEffect, useRef } from "../vendor/preact.js";
import { Icon } from "./icon.js";
import { Words } from "./layout.js";

const toasts = signal([]);

export function tell(text, tone = "good") {
  const toast = { text, tone };
  toasts.set([...toasts.value.slice(-2), toast]);
  const forget = () => toasts.set(toasts.value.filter((other) => other !== toast));
  setTimeout(forget, tone === "bad" ? 12_000 : 4000);
}

export function Toasts() {
  const shown = useSignal(toasts);
  const box = useRef();
  useLayoutEffect(() => {
    // Shown afresh each time, so that it lies above a dialog that has opened since.
    box.current.togglePopover(false);
    box.current.togglePopover(shown.length > 0);
  }, [shown]);
  return html`
    <div class="toasts" popover="manual" ref=${box}>
      ${shown.map(
        ({ text, tone }) => html`
          <p class="notice ${tone}" role=${tone === "bad" ? "alert" : "status"}>
            <${Icon} name=${tone === "bad" ? "alert" : "check"} /><span><${Words} text=${text} /></span>
          </p>`,
      )}
    </div>`;
}

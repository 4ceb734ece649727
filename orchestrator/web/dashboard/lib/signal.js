// A value that components can follow.

import { useLayoutEffect, useState } from "../vendor/preact.js";

export function signal(value) {
  const listeners = new Set();
  return {
    value,
    set(next) {
      this.value = next;
      for (const listener of [...listeners]) listener();
    },
    listen(listener) {
      listeners.add(listener);
      return () => listeners.delete(listener);
    },
  };
}

export function useSignal(source) {
  const [, redraw] = useState();
  useLayoutEffect(() => source.listen(() => redraw({})), [source]);
  return source.value;
}

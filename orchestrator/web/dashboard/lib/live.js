// Keeps what is shown up to date. An event says only that something has changed: each query then
// asks again, so a page is right after a reconnection just as it is after any event.

import { useEffect, useState } from "../vendor/preact.js";
import { request, session, Unreachable } from "./api.js";
import { signal } from "./signal.js";

const TICK_MS = 4000; // Some things, such as a supervisor's death, make no event.
const LEAST_GAP_MS = 250;

export const connection = signal("connecting");
const changes = signal(null);
export const refresh = () => changes.set(null);

export function keepConnected() {
  let socket;
  let retry;
  let failures = 0;

  function open() {
    const address = new URL("api/v1/ws", location.href);
    address.protocol = address.protocol.replace("http", "ws");
    const offer = btoa(session.value).replaceAll("+", "-").replaceAll("/", "_").replaceAll("=", "");
    socket = new WebSocket(address, ["orch", `orch.token.${offer}`]);
    socket.onmessage = refresh;
    socket.onclose = reopen;
    socket.onopen = () => {
      failures = 0;
      connection.set("live");
      refresh();
    };
  }

  function drop() {
    clearTimeout(retry);
    socket.onclose = socket.onopen = socket.onmessage = null;
    socket.close();
  }

  function reopen() {
    drop();
    connection.set("lost");
    retry = setTimeout(open, Math.min(250 * 2 ** failures++, 3000));
  }

  // A request that fails shows that a socket is dead long before the browser would notice.
  const doubt = () => connection.value === "doubted" && reopen();
  const stopDoubting = connection.listen(doubt);
  const tick = setInterval(refresh, TICK_MS);
  document.addEventListener("visibilitychange", refresh);
  open();
  return () => {
    stopDoubting();
    clearInterval(tick);
    document.removeEventListener("visibilitychange", refresh);
    drop();
  };
}

/** GET the path now and after each change. A slow query is asked less often, to spare the server. */
export function useLive(path, { everyMs, keepsOld = false } = {}) {
  const [state, setState] = useState({});
  useEffect(() => {
    if (!path) return;
    let phase = "idle"; // Or busy; stale, if something changed meanwhile; or over.

    async function load() {
      phase = "busy";
      const began = performance.now();
      const found = await request("GET", path).then((data) => ({ data, error: null }), failure);
      if (phase === "over") return;
      setState((old) => ({ ...(old.path === path ? old : {}), ...found, path }));
      const gap = Math.max(LEAST_GAP_MS, 4 * (performance.now() - began));
      await new Promise((done) => setTimeout(done, Math.min(gap, TICK_MS)));
      if (phase === "stale") load();
      else if (phase === "busy") phase = "idle";
    }

    function again() {
      if (document.hidden) return;
      if (phase === "idle") load();
      else if (phase === "busy") phase = "stale";
    }

    load();
    const stop = changes.listen(again);
    const timer = everyMs && setInterval(again, everyMs);
    return () => {
      phase = "over";
      stop();
      clearInterval(timer);
    };
  }, [path, everyMs]);
  return state.path === path || keepsOld ? state : {};
}

/** Call `ask` once for each `key`, or not at all without one. A late answer to an earlier key is dropped. */
export function useOnce(key, ask, { keepsOld = false } = {}) {
  const [state, setState] = useState({});
  useEffect(() => {
    if (!key) return;
    let show = setState;
    ask().then(
      (data) => show?.({ data, key }),
      (error) => show?.({ error: error.message, key }),
    );
    return () => {
      show = null;
    };
  }, [key]);
  return state.key === key || keepsOld ? state : {};
}

function failure(error) {
  if (!(error instanceof Unreachable)) return { error: error.message };
  if (connection.value === "live") connection.set("doubted");
  return {};
}

/** The time, for a component that shows a countdown or an age. */
export function useNow() {
  const [, redraw] = useState();
  useEffect(() => {
    const timer = setInterval(() => redraw({}), 1000);
    return () => clearInterval(timer);
  }, []);
  return Date.now();
}

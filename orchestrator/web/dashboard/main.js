// The frame round every view: navigation, the state of the connection, and the run drawer.

import { endSession, session, takeLink } from "./lib/api.js";
import { connection, keepConnected, useLive } from "./lib/live.js";
import { route } from "./lib/router.js";
import { signal, useSignal } from "./lib/signal.js";
import { Icon } from "./parts/icon.js";
import { Toasts } from "./parts/toasts.js";
import { RunDrawer } from "./run/drawer.js";
import { html, render, useEffect } from "./vendor/preact.js";
import { Agents } from "./views/agents.js";
import { History } from "./views/history.js";
import { Overview } from "./views/overview.js";
import { Pipelines } from "./views/pipelines.js";
import { Profiles } from "./views/profiles.js";
import { Prompts } from "./views/prompts.js";
import { Schedules } from "./views/schedules.js";
import { SignIn } from "./views/signin.js";
import { Triage } from "./views/triage.js";
import { Workflows } from "./views/workflows.js";

const VIEWS = {
  Overview,
  History,
  Pipelines,
  Workflows,
  Triage,
  Agents,
  Schedules,
  Prompts,
  Profiles,
};
const theme = signal(localStorage.getItem("orch.theme"));

function App() {
  const isSignedIn = useSignal(session);
  document.documentElement.dataset.theme = useSignal(theme) ?? "";
  return isSignedIn ? html`<${Frame} />` : html`<${SignIn} />`;
}

function Frame() {
  const { view, id, query } = useSignal(route);
  const name = Object.keys(VIEWS).find((one) => one.toLowerCase() === view) ?? "Overview";
  const isLost = useSignal(connection) === "lost";
  const isPage = name === "Workflows" || name === "Pipelines"; // Elsewhere, an id opens a dialog.
  useEffect(keepConnected, []);
  useEffect(() => {
    scrollTo(0, 0);
  }, [view, isPage && id, query.cursor, query.before]);
  document.title = `${isLost ? "Disconnected · " : ""}${name} · orch`;
  return html`
    <div class="frame">
      <button type="button" class="skip" onClick=${() => document.querySelector("main").focus()}>
        Skip to the content
      </button>
      <${Sidebar} current=${name} />
      <main tabindex="-1">
        <${Disconnected} />
        <${VIEWS[name]} key=${name} id=${id} query=${query} />
      </main>
      ${query.run && html`<${RunDrawer} key=${query.run} id=${query.run} tab=${query.tab} />`}
      <${Toasts} />
    </div>`;
}

function Sidebar({ current }) {
  const state = useSignal(connection);
  const waiting = useLive("runs?status=pending_failed&limit=99").data;
  const count = waiting?.items.length
    ? waiting.items.length + (waiting.next_cursor ? "+" : "")
    : "";
  const words = { live: "Live", connecting: "Connecting", lost: "Disconnected" };
  return html`
    <header class="sidebar">
      <a class="brand" href="#/"><img src="static/icon.svg" alt="" />orch</a>
      <nav aria-label="Views">
        ${Object.keys(VIEWS).map(
          (name) => html`
            <a href="#/${name.toLowerCase()}" aria-current=${name === current ? "page" : null}>
              <${Icon} name=${name.toLowerCase()} />${name}
              ${name === "Triage" && count && html`<span class="count">${count}</span>`}
            </a>`,
        )}
      </nav>
      <footer>
        <span class="connection ${state}" role="status">
          <${Icon} name=${state === "live" ? "dot" : "ring"} />${words[state]}
        </span>
        <button type="button" class="plain" title="Light or dark" aria-label="Light or dark"
          onClick=${switchTheme}><${Icon} name="theme" /></button>
        <button type="button" class="plain" title="Sign out" aria-label="Sign out"
          onClick=${endSession}><${Icon} name="leave" /></button>
      </footer>
    </header>`;
}

function Disconnected() {
  if (useSignal(connection) !== "lost") return null;
  return html`
    <p class="notice warn sticky" role="alert">
      <${Icon} name="alert" />
      Disconnected from the server, so this page may be out of date. Trying again by itself.
    </p>`;
}

function switchTheme() {
  const usual = matchMedia("(prefers-color-scheme: dark)").matches ? "dark" : "light";
  theme.set((theme.value ?? usual) === "dark" ? "light" : "dark");
  localStorage.setItem("orch.theme", theme.value);
}

await takeLink();
addEventListener("hashchange", takeLink);
render(html`<${App} />`, document.getElementById("app"));

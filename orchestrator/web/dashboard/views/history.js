// Every run, newest first. Each filter lives in the address.

import { queryOf } from "../lib/api.js";
import { label } from "../lib/format.js";
import { useLive } from "../lib/live.js";
import { changed, go, link } from "../lib/router.js";
import { Card, Heading, Loaded } from "../parts/layout.js";
import { Runs } from "../parts/runs.js";
import { namesOf } from "../parts/starter.js";
import { html, useEffect, useRef } from "../vendor/preact.js";

const FILTERS = [
  "status",
  "trigger",
  "profile",
  "schedule",
  "since",
  "search",
  "prompt",
  "agent",
  "workflow_id",
];
const STATUSES = [
  ...["failed,timeout,killed", "running", "queued", "retrying", "dispatched", "completed"],
  ...["failed", "timeout", "killed", "pending_failed", "canceled", "skipped"],
];

const filter = (changes, options) => go(changed({ ...changes, cursor: "" }), options);

export function History({ query }) {
  const wanted = Object.fromEntries(FILTERS.map((key) => [key, query[key]]));
  const page = useLive(`runs${queryOf({ ...wanted, cursor: query.cursor, limit: 50 })}`, {
    keepsOld: true,
  });
  const isFiltered = Object.values(wanted).some(Boolean);
  const menus = {
    status: STATUSES,
    trigger: ["manual", "schedule", "api", "retry"],
    profile: namesOf(useLive("profiles")),
    schedule: namesOf(useLive("schedules")),
    since: ["1h", "24h", "7d", "30d"],
    ...Object.fromEntries(FILTERS.slice(6).flatMap((key) => (query[key] ? [[key, []]] : []))),
  };
  const empty = isFiltered
    ? "No run matches. Clear a filter, or search for less."
    : "No runs yet. Try `orch exec -- date`, or `orch submit FILE`.";
  return html`
    <${Heading} title="History" />
    <div class="filters" role="search">
      <${Search} text=${query.search ?? ""} />
      ${Object.entries(menus).map(
        ([key, options]) =>
          html`<${Menu} key=${key} name=${key} options=${options} value=${query[key] ?? ""} />`,
      )}
      ${isFiltered && html`<a href=${link("history")}>Clear</a>`}
    </div>
    <${Card}>
      <${Loaded} query=${page}>${({ items }) => html`<${Runs} runs=${items} empty=${empty} />`}<//>
    <//>
    <div class="actions">
      ${query.cursor && html`<a class="button" href=${changed({ cursor: "" })}>Newest</a>`}
      ${page.data?.next_cursor && html`<a class="button" href=${changed({ cursor: page.data.next_cursor })}>Older</a>`}
    </div>`;
}

function Menu({ name, options, value }) {
  const title = label(name).replace(/^./, (first) => first.toUpperCase());
  const words = (option) => (name === "status" ? label(option).replaceAll(",", ", ") : option);
  const known = !value || options.includes(value) ? options : [value, ...options];
  return html`
    <select aria-label=${title} class=${value ? "chosen" : null} value=${value}
      onChange=${({ target }) => filter({ [name]: target.value })}>
      <option value="">${name === "since" ? "Any time" : `Any ${label(name)}`}</option>
      ${known.map((option) => html`<option value=${option}>${words(option)}</option>`)}
    </select>`;
}

function Search({ text }) {
  const box = useRef();
  const timer = useRef();
  useEffect(() => {
    if (!timer.current) box.current.value = text;
  }, [text]);
  useEffect(() => {
    function onKey(event) {
      if (event.key !== "/" || event.target.closest("input, textarea, select, dialog")) return;
      event.preventDefault();
      box.current.focus();
    }
    addEventListener("keydown", onKey);
    return () => {
      removeEventListener("keydown", onKey);
      clearTimeout(timer.current);
    };
  }, []);

  function onInput({ target }) {
    clearTimeout(timer.current);
    timer.current = setTimeout(() => {
      timer.current = null;
      filter({ search: target.value }, { replaces: true });
    }, 200);
  }

  return html`<input type="search" ref=${box} aria-label="Search" maxlength="1000"
    placeholder="Search names, commands and prompts  ( / )" onInput=${onInput} />`;
}

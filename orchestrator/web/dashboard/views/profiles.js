import { useLive } from "../lib/live.js";
import { LastRun, NamedList } from "../parts/named-list.js";
import { namesOf, RunNow } from "../parts/starter.js";
import { html } from "../vendor/preact.js";

const COLUMNS = [
  ["Name", (one) => one.name, "main clipped"],
  ["Command", (one) => (one.tool ? `${one.tool} (${one.access})` : one.command), "wide code"],
  ["Terminal", (one) => (one.pty ? "yes" : "no"), "minor"],
  ["At once", (one) => one.max_concurrency, "number minor"],
  ["Last run", (one) => html`<${LastRun} profile=${one.name} />`, "minor"],
  ["", (one) => html`<${RunNow} profile=${one.name} />`, "buttons"],
];

const number = (key, name, placeholder) => ({ key, name, type: "number", placeholder });
const fields = (presets) => (values) => [
  {
    key: "preset",
    name: "Preset",
    options: ["", ...presets],
    hint: "Leave the command empty, and orch starts this tool.",
  },
  {
    key: "command",
    name: "Command",
    type: "lines",
    required: !values.preset,
    placeholder: values.preset ? "" : 'tool "$PROMPT"',
    hint: "Shell text. The prompt is in $PROMPT, and in the file $PROMPT_FILE.",
  },
  values.preset && { key: "access", name: "Access", options: ["read", "edit"] },
  values.preset && { key: "model", name: "Model", placeholder: "the tool's own" },
  {
    key: "fallback",
    name: "Fallback",
    hint: "The profile to use while this one's circuit is open.",
  },
  number("daily_budget_usd", "Daily budget, in dollars", "none"),
  number("daily_budget_tokens", "Daily budget, in tokens", "none"),
  number("timeout_secs", "Timeout, in seconds", "none"),
  number("idle_timeout_secs", "Idle timeout, in seconds", "none"),
  number("max_attempts", "Attempts", "3"),
  number("max_concurrency", "Runs at once", "4"),
  {
    key: "retry_on_output",
    name: "Usage limit pattern",
    hint: "A regex. Output that matches is waited out.",
  },
  { key: "fail_on_output", name: "Failure pattern", hint: "A regex. Output that matches fails." },
  number("cooldown_secs", "Cooldown, in seconds", "10"),
  { key: "env", name: "Environment", type: "lines", rows: 2, placeholder: "MODEL=large" },
  { key: "pty", name: "Run it on a terminal", type: "checkbox" },
];

// A value of several lines cannot be shown here, so it is left as it is.
const simple = (env = {}) => Object.entries(env).filter(([, value]) => !value.includes("\n"));
const toForm = (old) => ({
  ...old,
  command: old.tool ? "" : old.command,
  env: simple(old.env)
    .map((pair) => pair.join("="))
    .join("\n"),
});

function variables(text) {
  const lines = (text ?? "").split("\n").filter((line) => line.trim());
  if (!lines.every((line) => line.includes("=")))
    throw new Error("Write each variable like MODEL=large.");
  return lines.map((line) => /^(.*?)=(.*)$/.exec(line).slice(1));
}

function toBody(values, first) {
  const removed = variables(first.env).map(([name]) => [name, null]);
  return { ...values, env: Object.fromEntries([...removed, ...variables(values.env)]) };
}

export function Profiles({ id }) {
  const editor = { fields: fields(namesOf(useLive("profile_presets"))), toForm, toBody };
  return html`
    <${NamedList} noun="profile" title="Profiles" id=${id} columns=${COLUMNS} editor=${editor}
      note="How each AI tool is started."
      empty="No profiles yet. Press New profile and choose a preset, or run \`orch profile add claude\`." />`;
}

import { NOTHING } from "../lib/format.js";
import { useLive } from "../lib/live.js";
import { LastRun, NamedList } from "../parts/named-list.js";
import { budgetOf, namesOf, RunNow } from "../parts/starter.js";
import { html } from "../vendor/preact.js";

const commandOf = (one) => (one.tool ? `${one.tool} (${one.access})` : one.command);
const COLUMNS = [
  ["Name", (one) => one.name, "main clipped", (one) => one.name],
  ["Command", commandOf, "wide code", commandOf],
  ["Model", (one) => one.model ?? NOTHING, "named clipped", (one) => one.model],
  ["Fallback", (one) => one.fallback ?? NOTHING, "named clipped"],
  ["Terminal", (one) => (one.pty ? "yes" : "no"), "minor"],
  ["Daily budget", (one) => budgetOf(one) || NOTHING, "number", (one) => one.daily_budget_usd],
  ["At once", (one) => one.max_concurrency, "number", (one) => one.max_concurrency],
  ["Last run", (one) => html`<${LastRun} profile=${one.name} />`, "named"],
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
  {
    ...number("failure_rate", "Failure rate", "none"),
    hint: "From 0 to 1. The circuit opens when this share of the last runs failed.",
  },
  {
    key: "health_check",
    name: "Health check",
    hint: "A command that probes an open circuit, so that no real run is spent on that.",
  },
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
      textOf=${(one) => [one.name, commandOf(one), one.model]} filters=${{ tool: (one) => one.tool ?? "command" }}
      note="How each AI tool is started."
      empty="No profiles yet. Press New profile and choose a preset, or run \`orch profile add claude\`." />`;
}

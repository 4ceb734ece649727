// The dialog that runs a prompt now.

import { post } from "../lib/api.js";
import { plural } from "../lib/format.js";
import { useLive } from "../lib/live.js";
import { go, runLink } from "../lib/router.js";
import { html } from "../vendor/preact.js";
import { Dialog, DialogButton } from "./dialog.js";
import { Form } from "./form.js";
import { Empty } from "./layout.js";
import { dollars } from "./runs.js";

export const namesOf = (query) => query.data?.map((one) => one.name) ?? [];

export const WORKSPACE = {
  key: "workspace",
  name: "Workspace",
  placeholder: "/path/to/repository",
  hint: "A folder on the server. If empty, the server's own.",
};

/** The fields that say how a prompt's work is kept apart and checked. */
export const checkingFields = (values) => [
  {
    key: "check",
    name: "Check",
    placeholder: "make test",
    hint: "A command that has to pass. If it fails, the tool gets its output and tries again.",
  },
  values.check && { key: "max_rounds", name: "Most rounds", type: "number", placeholder: "3" },
  { key: "worktree", name: "Work in a git worktree, on a new branch", type: "checkbox" },
];

export function budgetOf({ daily_budget_usd: usd, daily_budget_tokens: tokens }) {
  return [usd && dollars(usd), tokens && plural(tokens, "token")].filter(Boolean).join(" or ");
}

function limitsOf(profile) {
  const access =
    profile.tool && `It can ${profile.access === "edit" ? "edit" : "only read"} files. `;
  const budget = budgetOf(profile);
  return `${access ?? ""}${budget ? `Its daily budget is ${budget}.` : "It has no daily budget."}`;
}

export const RunNow = (chosen) =>
  html`<${DialogButton} name="Run now" Content=${Starter} chosen=${chosen} />`;

function Starter({ chosen, close }) {
  const [profiles, prompts] = [useLive("profiles"), useLive("prompts")];
  const profileOf = (name) => profiles.data.find((one) => one.name === name) ?? profiles.data[0];
  const fields = (values) => [
    {
      key: "profile",
      name: "Profile",
      options: namesOf(profiles),
      hint: limitsOf(profileOf(values.profile)),
    },
    { key: "prompt", name: "Prompt", options: ["", ...namesOf(prompts)] },
    !values.prompt && { key: "text", name: "Text", type: "lines", required: true },
    WORKSPACE,
    ...checkingFields(values),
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

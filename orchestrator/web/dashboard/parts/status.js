// A status is always a shape and a word. Its colour only adds to those.

import { count, label } from "../lib/format.js";
import { html } from "../vendor/preact.js";
import { Icon } from "./icon.js";

const LOOKS = [
  ["good", "check", "completed healthy succeeded connected transient"],
  ["bad", "cross", "failed unhealthy permanent lost oom"],
  ["bad", "stop", "killed terminated signal"],
  ["warn", "clock", "timeout"],
  ["warn", "alert", "pending_failed awaiting_approval degraded away"],
  ["warn", "again", "retrying"],
  ["busy", "play", "running active"],
  ["busy", "ellipsis", "dispatched pending submitting"],
  ["quiet", "pause", "paused interrupted"],
  ["quiet", "slash", "canceled skipped disabled ended gone"],
];

export function lookOf(status) {
  const found = LOOKS.find(([, , names]) => names.split(" ").includes(status));
  return { tone: found?.[0] ?? "quiet", icon: found?.[1] ?? "ring" };
}

export function Badge({ status, children }) {
  const { tone, icon } = lookOf(status);
  return html`<span class="badge ${tone}"><${Icon} name=${icon} />${children ?? label(status)}</span>`;
}

/** The one status that says most about many jobs. */
export function leading(counts) {
  const order = [
    "running",
    "pending",
    "pending_failed",
    "failed",
    "terminated",
    "ready",
    "blocked",
  ];
  return [...order, "uninitialized", "canceled", "completed", "disabled"].find(
    (one) => counts[one],
  );
}

export function standing(workflow) {
  if (workflow.state === "created" || workflow.state === "paused") return workflow.state;
  if (!workflow.settled) return "running";
  const { failed = 0, terminated = 0, ...others } = workflow.counts;
  if (workflow.awaiting_approval && !others.pending_failed) return "awaiting_approval";
  const failures = failed + terminated - workflow.allowed_failures;
  return leading({ ...others, failed: failures }) ?? "completed";
}

const BAR_ORDER = ["good", "bad", "warn", "busy", "quiet"];

export function shares(counts) {
  const rank = ([status]) => BAR_ORDER.indexOf(lookOf(status).tone);
  return Object.entries(counts).sort((a, b) => rank(a) - rank(b));
}

export const inWords = (counts) =>
  shares(counts)
    .map(([status, n]) => `${count(n)} ${label(status)}`)
    .join(", ");

export function Progress({ counts }) {
  return html`
    <div class="progress">
      <div class="bar" aria-hidden="true">
        ${shares(counts).map(
          ([status, n]) => html`<i class=${lookOf(status).tone} style=${{ flexGrow: `${n}` }} />`,
        )}
      </div>
      <span class="muted">${inWords(counts)}</span>
    </div>`;
}

// A status is always a shape and a word. Its colour only adds to those.

import { count, label } from "../lib/format.js";
import { html } from "../vendor/preact.js";
import { Icon } from "./icon.js";

const LOOKS = [
  ["good", "check", "completed healthy succeeded connected transient"],
  ["good", "bolt", "cached"],
  ["bad", "cross", "failed unhealthy permanent lost oom"],
  ["bad", "stop", "killed terminated signal"],
  ["warn", "clock", "timeout"],
  ["warn", "alert", "pending_failed awaiting_approval degraded away stalled"],
  ["warn", "cross", "allowed_to_fail"],
  ["warn", "again", "retrying"],
  ["busy", "play", "running active"],
  ["busy", "ellipsis", "dispatched pending submitting"],
  ["quiet", "pause", "paused interrupted"],
  ["quiet", "skip", "skipped"],
  ["quiet", "slash", "canceled disabled ended gone"],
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
    "awaiting_approval",
    "ready",
    "blocked",
    "uninitialized",
    "canceled",
  ];
  const ended = ["allowed_to_fail", "completed", "cached", "skipped", "disabled"];
  return [...order, ...ended].find((one) => counts[one]);
}

/** The counts of a workflow, a stage or a cell, with cached jobs and the like told apart. */
export function refined({ counts, cached, skipped, awaiting_approval, allowed_failures }) {
  const all = { ...counts };
  const move = (n, from, to) => {
    all[from] = (all[from] ?? 0) - n;
    all[to] = (all[to] ?? 0) + n;
  };
  move(cached, "completed", "cached");
  move(skipped, "disabled", "skipped");
  move(awaiting_approval, "blocked", "awaiting_approval");
  const failed = Math.min(allowed_failures, counts.failed ?? 0);
  move(failed, "failed", "allowed_to_fail");
  move(allowed_failures - failed, "terminated", "allowed_to_fail");
  return Object.fromEntries(Object.entries(all).filter(([, n]) => n > 0));
}

/** One job's status, in the words of `refined`. */
export function jobStanding({ status, reason, allow_failure }) {
  if (allow_failure && ["failed", "terminated"].includes(status)) return "allowed_to_fail";
  return ["cached", "skipped", "awaiting_approval"].includes(reason) ? reason : status;
}

export function standing(workflow) {
  if (workflow.state === "created" || workflow.state === "paused") return workflow.state;
  if (!workflow.settled) return workflow.stalled ? "stalled" : "running";
  const { failed = 0, terminated = 0, ...others } = workflow.counts;
  if (workflow.awaiting_approval && !others.pending_failed) return "awaiting_approval";
  const failures = failed + terminated - workflow.allowed_failures;
  return leading({ ...others, failed: failures }) ?? "completed";
}

const BAR_ORDER = ["good", "bad", "warn", "busy", "quiet"];

function shares(counts) {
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

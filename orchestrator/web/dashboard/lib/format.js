// Numbers and times in words.

export const NOTHING = "–";

export const count = (n) => n.toLocaleString();
export const plural = (n, noun) => `${count(n)} ${noun}${n === 1 ? "" : "s"}`;
export const label = (word) => word.replaceAll("_", " ");
export const capitalized = (text) => text.replace(/^./, (first) => first.toUpperCase());

export function duration(seconds) {
  if (seconds == null) return NOTHING;
  if (seconds < 1) return `${Math.round(Math.max(0, seconds) * 1000)}ms`;
  if (seconds < 10) return `${Number(seconds.toFixed(1))}s`;
  const whole = Math.round(seconds);
  const pair = (large, unit, small, lesser) =>
    `${Math.floor(large)}${unit}${small >= 1 ? ` ${Math.floor(small)}${lesser}` : ""}`;
  if (whole < 60) return `${whole}s`;
  if (whole < 3600) return pair(whole / 60, "m", whole % 60, "s");
  if (whole < 86_400) return pair(whole / 3600, "h", (whole % 3600) / 60, "m");
  return pair(whole / 86_400, "d", (whole % 86_400) / 3600, "h");
}

export function size(bytes) {
  if (bytes == null) return NOTHING;
  const power = Math.min(4, Math.floor(Math.log2(Math.max(1, bytes)) / 10));
  const amount = bytes / 1024 ** power;
  return `${Number(amount.toFixed(amount < 10 ? 1 : 0))} ${["B", "KiB", "MiB", "GiB", "TiB"][power]}`;
}

export function clock(time, withSeconds = true) {
  const second = withSeconds ? "2-digit" : undefined;
  const form = { hour: "2-digit", minute: "2-digit", second, hourCycle: "h23" };
  return new Date(time).toLocaleTimeString([], form);
}

export function day(time) {
  const date = new Date(time);
  const year = date.getFullYear() === new Date().getFullYear() ? undefined : "numeric";
  return date.toLocaleDateString([], { month: "short", day: "numeric", year });
}

export function moment(time) {
  if (!time) return NOTHING;
  const isToday = new Date(time).toDateString() === new Date().toDateString();
  return isToday ? clock(time) : `${day(time)} ${clock(time, false)}`;
}

export const folder = (path) => path.split("/").at(-1) || path;

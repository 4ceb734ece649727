// How long workflows take.

import { duration, NOTHING } from "../lib/format.js";
import { standing } from "../parts/status.js";

export const lasted = ({ duration_secs }) => (duration_secs ? duration(duration_secs) : NOTHING);

export function median(numbers) {
  const known = numbers.filter((one) => one != null).toSorted((a, b) => a - b);
  const middle = (known.length - 1) / 2;
  return known.length ? (known[Math.floor(middle)] + known[Math.ceil(middle)]) / 2 : null;
}

/** The median duration of the workflows that completed. */
export const usualDuration = (workflows) =>
  median(workflows.filter((one) => standing(one) === "completed").map((one) => one.duration_secs));

// Choosing one of a run's attempts.

import { html, useState } from "../vendor/preact.js";

export function endingOf({ ended_at, cause }) {
  if (!ended_at) return "running";
  return { unknown: "failed", canceled: "killed" }[cause] ?? cause ?? "completed";
}

/** The latest, until another is picked. Returns it, its part of a query, and the control. */
export function useAttempt(attempts) {
  const [picked, pick] = useState(null);
  const place = picked ?? attempts.length - 1;
  const attempt = attempts[place];
  const onChange = ({ target }) =>
    pick(target.selectedIndex === attempts.length - 1 ? null : target.selectedIndex);
  const control = html`
    <select aria-label="Attempt" value=${place} onChange=${onChange}>
      ${attempts.map(
        (one, number) => html`
          <option value=${number}>
            ${one.run_id > 1 && `Run ${one.run_id}, `}Attempt ${one.attempt_id}: ${endingOf(one)}
          </option>`,
      )}
    </select>`;
  return [attempt, attempt && `attempt=${attempt.attempt_id}&run=${attempt.run_id}`, control];
}

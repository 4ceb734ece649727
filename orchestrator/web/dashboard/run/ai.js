// What an AI run answered, how its check went, and what it used.

import { count, plural } from "../lib/format.js";
import { runLink } from "../lib/router.js";
import { Facts, Preformatted } from "../parts/layout.js";
import { dollars } from "../parts/runs.js";
import { Badge } from "../parts/status.js";
import { html } from "../vendor/preact.js";

export function AiReport({ run }) {
  const { answer, check, tokens, cost_usd, branch, denied } = run;
  const outcome = check && (check.passed ? "passed" : "failed");
  const figures = {
    Cost: cost_usd == null ? null : dollars(cost_usd),
    "Tokens in": tokens && count(tokens.input),
    "Tokens out": tokens && count(tokens.output),
    Check:
      check &&
      html`<${Badge} status=${check.passed ? "succeeded" : "failed"}>${outcome} in round ${check.rounds}<//>`,
    Changes: branch && html`<a href=${runLink(run.id, "Diff")}>See the diff</a>`,
  };
  return html`
    <${Facts} of=${figures} kind="figures" />
    ${answer && html`<h3>Its answer</h3><${Preformatted} name="Answer" kind="prose" text=${answer} />`}
    ${
      check &&
      html`<h3>Its check</h3>
      <${Preformatted} name="Check" text=${`$ ${check.command}\n${check.output}`.trimEnd()} />`
    }
    ${
      denied.length > 0 &&
      html`<p class="notice warn">It was denied ${plural(denied.length, "request")}: ${denied.join(", ")}</p>`
    }`;
}

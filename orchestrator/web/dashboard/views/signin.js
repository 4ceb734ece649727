import { signIn, signInProblem } from "../lib/api.js";
import { useSignal } from "../lib/signal.js";
import { Form } from "../parts/form.js";
import { Card, Problem } from "../parts/layout.js";
import { html } from "../vendor/preact.js";

const FIELDS = () => [{ key: "token", name: "Token", type: "password", required: true }];

export function SignIn() {
  const enter = ({ token }) => signIn(token.trim(), "That is not this server's token.");
  return html`
    <main class="signin">
      <h1 class="brand"><img src="static/icon.svg" alt="" />orch</h1>
      <${Problem} text=${useSignal(signInProblem)} />
      <${Card} title="Sign in">
        <p class="padded">
          Run <code>orch dashboard</code> for a link, or paste what <code>orch token</code> prints.
        </p>
        <${Form} fields=${FIELDS} submit=${enter} verb="Sign in" />
      <//>
    </main>`;
}

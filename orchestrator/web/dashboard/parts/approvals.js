// Approving or rejecting a job that waits for a person.

import { post } from "../lib/api.js";
import { html } from "../vendor/preact.js";
import { FormAction } from "./action.js";

const COMMENT = () => [
  { key: "comment", name: "Comment", type: "lines", rows: 2, hint: "It is kept with the answer." },
];

/** `job` is a job or a run. Its note is the question. */
export function Decide({ job }) {
  const answer = (route, done) => async (values) => {
    await post(`jobs/${job.id}/${route}`, { ...values, by: "dashboard" });
    return `${done} ${job.name}.`;
  };
  const question = html`<p class="prose">${job.note}</p>`;
  return html`
    <${FormAction} name="Approve" title="Approve ${job.name}" kind="primary" fields=${COMMENT}
      act=${answer("approve", "Approved")}>${question}<//>
    <${FormAction} name="Reject" title="Reject ${job.name}" kind="danger" fields=${COMMENT}
      act=${answer("reject", "Rejected")}>
      ${question}<p class="muted">Rejecting it fails the job, as any other failure would.</p>
    <//>`;
}

// A list of named records, such as prompts, with the dialog that adds and edits them.

import { at, post, queryOf, request } from "../lib/api.js";
import { NOTHING } from "../lib/format.js";
import { useLive } from "../lib/live.js";
import { go, link, route, runLink } from "../lib/router.js";
import { html, useState } from "../vendor/preact.js";
import { Action } from "./action.js";
import { Dialog } from "./dialog.js";
import { Form } from "./form.js";
import { Card, Heading, Loaded, Problem } from "./layout.js";
import { List } from "./list.js";
import { Badge } from "./status.js";
import { tell } from "./toasts.js";

/**
 * `editor` has `fields`, and may have `toForm`, `toBody` and `Details`. `id` names the one that is
 * open. The rest is for List.
 */
export function NamedList({ noun, title, note, id, editor, children, ...list }) {
  const view = `${noun}s`;
  const query = useLive(view);
  const [isAdding, setAdding] = useState(false);
  const open = query.data?.find((one) => one.name === id);
  const linkTo = (name) => link(view, name, route.value.query); // The search and the order stay.
  const close = () => (isAdding ? setAdding(false) : go(linkTo("")));
  const isGone = id && query.data && !open;
  return html`
    <${Heading} title=${title} note=${note}>
      <button type="button" class="primary" onClick=${() => setAdding(true)}>New ${noun}</button>
    <//>
    <${Problem} text=${isGone && `There is no ${noun} "${id}" any more. Its runs keep what they used.`} />
    <${Card}>
      <${Loaded} query=${query}>
        ${(rows) => html`<${List} ...${list} rows=${rows} placeholder="Search ${view}"
          linkOf=${(one) => linkTo(one.name)} />`}
      <//>
    <//>
    ${(isAdding || open) && html`<${Editor} key=${id} noun=${noun} old=${open} close=${close} ...${editor} />`}
    ${children}`;
}

function Editor({
  noun,
  old,
  close,
  fields,
  toForm = (one) => one,
  toBody = (one) => one,
  Details,
}) {
  const path = old && at`${noun}s/${old.name}`;
  const name = { key: "name", name: "Name", required: true, fixed: Boolean(old) };

  // Only what was changed here is sent, so that an edit from elsewhere is not undone.
  async function save(values, first) {
    const before = old ? toBody(first, first) : {};
    const isChanged = ([key, value]) =>
      JSON.stringify(value) !== JSON.stringify(before[key] ?? null);
    const body = Object.fromEntries(Object.entries(toBody(values, first)).filter(isChanged));
    await (old ? request("PATCH", path, body) : post(`${noun}s`, body));
    tell(`Saved the ${noun} ${values.name}.`);
    close();
  }

  async function remove() {
    await request("DELETE", path);
    close();
    return `Removed the ${noun} ${old.name}.`;
  }

  return html`
    <${Dialog} name=${old ? `Edit ${noun}` : `New ${noun}`} kind="modal large" onClose=${close}>
      ${old && Details && html`<${Details} of=${old} />`}
      <${Form} fields=${(values) => [name, ...fields(values)]} initial=${old && toForm(old)} submit=${save}>
        ${
          old &&
          html`<${Action} name="Remove" kind="danger apart" act=${remove}
          asks="The ${noun} ${old.name} will be forgotten. Its runs stay in the history." />`
        }
        ${old && html`<a class="button" href=${link("history", "", { [noun]: old.name })}>See its runs</a>`}
      <//>
    <//>`;
}

/** How the latest run that matches this filter stands. */
export function LastRun(filter) {
  const run = useLive(`runs${queryOf({ ...filter, limit: 1 })}`).data?.items[0];
  return run ? html`<a href=${runLink(run.id)}><${Badge} status=${run.status} /></a>` : NOTHING;
}

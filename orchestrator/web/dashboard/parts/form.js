import { parseExactly } from "../lib/json.js";
import { refresh } from "../lib/live.js";
import { html, useState } from "../vendor/preact.js";
import { Problem } from "./layout.js";

/**
 * `fields` is a function of the values so far. A field has a key, a name, and any of: options, type
 * (number, checkbox, lines or json), hint, placeholder, required, fixed. What is empty is null.
 * `submit` gets the values, and those that the form began with.
 */
export function Form({ fields, initial = {}, submit, verb = "Save", isDangerous, children }) {
  const [values, setValues] = useState(initial);
  const [state, setState] = useState({});
  const [first] = useState(initial);
  const shown = fields(values).filter(Boolean);
  function read(given) {
    const own = fields(given).filter(Boolean);
    return Object.fromEntries(own.map((one) => [one.key, typed(one, given[one.key])]));
  }

  async function send(event) {
    event.preventDefault();
    if (state.isBusy) return;
    setState({ isBusy: true });
    try {
      await submit(read(values), read(first));
      setState({});
    } catch (error) {
      setState({ problem: error.message });
    }
    refresh();
  }

  const setter = (key) => (value) => setValues((old) => ({ ...old, [key]: value }));
  return html`
    <form onSubmit=${send}>
      <div class="fields">
        ${shown.map(
          (one) =>
            html`<${Field} key=${one.key} field=${one} value=${values[one.key]} set=${setter(one.key)} />`,
        )}
      </div>
      <${Problem} text=${state.problem} />
      <footer class="actions">
        ${children}
        <button type="submit" class="primary ${isDangerous ? "danger" : ""}" aria-busy=${`${Boolean(state.isBusy)}`}>${verb}</button>
      </footer>
    </form>`;
}

function typed(field, value) {
  if (field.type === "checkbox") return Boolean(value);
  if ((value ?? "") === "") return field.options?.[0] || null;
  if (field.type === "number") return Number(value);
  if (field.type !== "json") return value;
  try {
    return parseExactly(value);
  } catch (error) {
    throw new Error(`${field.name} is not JSON: ${error.message}`);
  }
}

function Field({ field, value, set }) {
  const { name, type, options, hint, placeholder, required, fixed } = field;
  const isLong = type === "lines" || type === "json";
  const shared = { "aria-label": name, required, placeholder, disabled: fixed, value: value ?? "" };
  const onInput = (event) => set(event.target.value);
  let control = html`<input ...${shared} type=${type ?? "text"} step="any"
    autocomplete="off" onInput=${onInput} />`;
  if (type === "checkbox") {
    control = html`<input type="checkbox" aria-label=${name} checked=${value} onChange=${(e) => set(e.target.checked)} />`;
  } else if (isLong) {
    control = html`<textarea ...${shared} rows=${field.rows ?? 3} onInput=${onInput} />`;
  } else if (options) {
    control = html`
      <select ...${shared} value=${value || options[0]} onChange=${onInput}>
        ${options.map((option) => html`<option value=${option}>${option || "none"}</option>`)}
      </select>`;
  }
  return html`
    <label class="field ${isLong ? "long" : ""} ${type === "checkbox" ? "tick" : ""}">
      <span>${name}</span>${control}${hint && html`<small class="muted">${hint}</small>`}
    </label>`;
}

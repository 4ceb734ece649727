// The search box, the menus and the order of a list. All of them live in the address.

import { capitalized, label } from "../lib/format.js";
import { changed, go, route } from "../lib/router.js";
import { useSignal } from "../lib/signal.js";
import { html, useEffect, useRef, useState } from "../vendor/preact.js";

export const NO_MATCH = "Nothing matches. Clear a filter, or search for less.";

// Any change returns a paged list to its first page.
const narrowed = (changes) => changed({ ...changes, cursor: "", before: "" });

/**
 * The choices that the address holds for a list, and the `sorting` for its Table. `sort` is the key
 * of a column, with a minus before it for descending order. A second list on a page needs a `scope`.
 */
export function useChoices(scope = "") {
  const { query } = useSignal(route);
  const chosen = (key) => query[scope + key] ?? "";
  const onSort = (sort) => go(narrowed({ [`${scope}sort`]: sort }), { replaces: true });
  return { chosen, sorting: { sort: chosen("sort"), onSort } };
}

/**
 * Only the controls: a paged list sends the choices to the server, and List applies them itself.
 * `menus` maps a key of the address to its options. `orders` has pairs of a `sort` and its words,
 * for a narrow screen, where a table has no headings to press.
 */
export function Filters({ placeholder, menus = {}, orders = [], scope = "", name, children }) {
  const { chosen, sorting } = useChoices(scope);
  const [isUnfolded, setUnfolded] = useState(false); // Only a narrow screen folds the menus away.
  const inUse = [...Object.keys(menus), "sort"].filter(chosen).length;
  const keys = ["search", ...Object.keys(menus)];
  const cleared = narrowed(Object.fromEntries(keys.map((key) => [scope + key, ""])));
  const menu = ([key, options]) =>
    html`<${Menu} key=${key} name=${key} scope=${scope} options=${options} value=${chosen(key)} />`;
  return html`
    <div class="filters ${isUnfolded ? "" : "folded"}" role="search" aria-label=${name}>
      <${Search} scope=${scope} text=${chosen("search")} placeholder=${placeholder} />
      ${
        Object.keys(menus).length + orders.length > 0 &&
        html`<button type="button" class="unfold ${inUse ? "chosen" : ""}" aria-expanded=${`${isUnfolded}`}
          onClick=${() => setUnfolded(!isUnfolded)}>Filters${inUse > 0 && ` (${inUse})`}</button>`
      }
      ${Object.entries(menus).map(menu)}
      ${orders.length > 0 && html`<${Order} orders=${orders} ...${sorting} />`}
      ${keys.some(chosen) && html`<a href=${cleared}>Clear</a>`}
      ${children}
    </div>`;
}

function Menu({ name, scope, options, value }) {
  const words = (option) => (name === "status" ? label(option).replaceAll(",", ", ") : option);
  const known = !value || options.includes(value) ? options : [value, ...options];
  return html`
    <select aria-label=${capitalized(label(name))} class=${value ? "chosen" : null} value=${value}
      onChange=${({ target }) => go(narrowed({ [scope + name]: target.value }))}>
      <option value="">${name === "since" ? "Any time" : `Any ${label(name)}`}</option>
      ${known.map((option) => html`<option value=${option}>${words(option)}</option>`)}
    </select>`;
}

const Order = ({ orders, sort, onSort }) => html`
  <select aria-label="Order" class="order ${sort ? "chosen" : ""}" value=${sort}
    onChange=${({ target }) => onSort(target.value)}>
    <option value="">Usual order</option>
    ${orders.map(([value, words]) => html`<option value=${value}>${words}</option>`)}
  </select>`;

function Search({ scope, text, placeholder }) {
  const box = useRef();
  const timer = useRef();
  useEffect(() => {
    if (!timer.current) box.current.value = text;
  }, [text]);
  useEffect(() => {
    function onKey(event) {
      if (event.key !== "/" || event.target.closest("input, textarea, select, dialog")) return;
      event.preventDefault();
      box.current.focus();
    }
    if (!scope) addEventListener("keydown", onKey);
    return () => {
      removeEventListener("keydown", onKey);
      clearTimeout(timer.current);
    };
  }, []);

  function onInput({ target }) {
    clearTimeout(timer.current);
    timer.current = setTimeout(() => {
      timer.current = null;
      go(narrowed({ [`${scope}search`]: target.value }), { replaces: true });
    }, 200);
  }

  return html`<input type="search" ref=${box} aria-label="Search" maxlength="1000"
    placeholder=${placeholder} aria-keyshortcuts=${scope ? null : "/"} onInput=${onInput} />`;
}

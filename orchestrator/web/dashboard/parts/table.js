import { NOTHING } from "../lib/format.js";
import { go } from "../lib/router.js";
import { html } from "../vendor/preact.js";
import { Icon } from "./icon.js";
import { Empty } from "./layout.js";

/**
 * A column is [heading, cell, classes, sortBy]. The first that is `main` holds the row's link, which
 * is what the keyboard follows. On a narrow screen a row wraps: `minor` cells are left out, and
 * those that are `number` or `named` get their heading before them.
 *
 * With `sorting`, from useChoices, the heading of a column that has `sortBy` can be pressed. That is
 * the server's key for the order, or in a List a function of the row. The table itself never sorts.
 */
export function Table({ columns, rows, rowKey = (row) => row.id, linkOf, toneOf, empty, sorting }) {
  if (!rows.length) return html`<${Empty} text=${empty} />`;
  const main = columns.findIndex(([, , classes]) => classes?.includes("main"));

  function cell(row, [name, content, classes], place) {
    const value = content(row);
    const shown = linkOf && place === main ? html`<a href=${linkOf(row)}>${value}</a>` : value;
    return html`<td class=${classes} data-name=${name} data-blank=${value === NOTHING ? "" : null}
      title=${typeof value === "string" ? value : null}>${shown}</td>`;
  }

  function open(event, row) {
    if (!linkOf || isInRowDialog(event) || event.target.closest("a, button")) return;
    if (getSelection().toString()) return;
    event.currentTarget.querySelector(".main a")?.focus();
    go(linkOf(row));
  }

  return html`
    <div class="scroller">
      <table class="rows ${linkOf ? "linked" : ""}" onKeyDown=${step}>
        <thead>
          <tr>${columns.map((column) => html`<${Head} column=${column} sorting=${sorting} />`)}</tr>
        </thead>
        <tbody>
          ${rows.map(
            (row) => html`
              <tr key=${rowKey(row)} data-tone=${toneOf?.(row)} onClick=${(e) => open(e, row)}>
                ${columns.map((column, place) => cell(row, column, place))}
              </tr>`,
          )}
        </tbody>
      </table>
    </div>`;
}

export const sortKeyOf = ([name, , , sortBy]) =>
  typeof sortBy === "function" ? name.toLowerCase().replace(/\W+/g, "_") : sortBy;

/** The orders that these columns offer, as Filters takes them. */
export const ordersOf = (columns) =>
  columns.filter(sortKeyOf).flatMap((column) => [
    [sortKeyOf(column), `${column[0]}, ascending`],
    [`-${sortKeyOf(column)}`, `${column[0]}, descending`],
  ]);

/** Presses go through both directions, and then back to the usual order. Numbers begin largest first. */
function Head({ column, sorting }) {
  const [name, , classes] = column;
  const key = sorting && sortKeyOf(column);
  if (!key)
    return html`<th class=${classes}>${name || html`<span class="unseen">Actions</span>`}</th>`;
  const cycle = classes?.includes("number") ? [`-${key}`, key, ""] : [key, `-${key}`, ""];
  const direction = { [key]: "ascending", [`-${key}`]: "descending" }[sorting.sort];
  const next = cycle[direction ? cycle.indexOf(sorting.sort) + 1 : 0];
  return html`
    <th class=${classes} aria-sort=${direction}>
      <button type="button" class="sort" onClick=${() => sorting.onSort(next)}>
        ${name}<${Icon} name=${direction ?? "unsorted"} />
      </button>
    </th>`;
}

const isInRowDialog = (event) => event.target.closest("td dialog");

function step(event) {
  const row = event.target.closest("tr");
  const next = { ArrowDown: row?.nextElementSibling, ArrowUp: row?.previousElementSibling };
  const target = next[event.key]?.querySelector(".main a");
  if (!target || isInRowDialog(event)) return;
  event.preventDefault();
  target.focus();
}

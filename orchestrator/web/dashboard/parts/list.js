// A table that can be searched, filtered and sorted in the browser.

import { count } from "../lib/format.js";
import { html } from "../vendor/preact.js";
import { Filters, NO_MATCH, useChoices } from "./filters.js";
import { ordersOf, sortKeyOf, Table } from "./table.js";

const MOST_ROWS = 200;
const COLLATOR = new Intl.Collator(undefined, { numeric: true });

/**
 * `rows` must be the whole list. For one page of a list, use Filters and Table, and ask the server.
 * `textOf` gives the texts of a row that the search looks in, and `filters` maps the name of each
 * menu to a function that gives a row's value. A column sorts if its fourth item is such a function.
 */
export function List({ rows, textOf, filters = {}, placeholder = "Search", scope, ...table }) {
  const { chosen, sorting } = useChoices(scope);
  if (!rows.length) return html`<${Table} ...${table} rows=${rows} />`;
  const search = chosen("search").trim().toLowerCase();
  const menus = Object.entries(filters);
  const isWanted = (row) =>
    [textOf(row)].flat().join("\n").toLowerCase().includes(search) &&
    menus.every(([key, read]) => !chosen(key) || read(row) === chosen(key));
  const found = sorted(rows.filter(isWanted), table.columns, sorting.sort);
  const shown = found.slice(0, MOST_ROWS);
  const optionsOf = (read) => [...new Set(rows.map(read))].filter(Boolean).sort(COLLATOR.compare);
  const tally =
    shown.length < found.length
      ? `The first ${MOST_ROWS} of ${count(found.length)}`
      : found.length < rows.length && `${count(found.length)} of ${count(rows.length)}`;
  return html`
    <${Filters} scope=${scope} name=${placeholder} placeholder=${placeholder} orders=${ordersOf(table.columns)}
      menus=${Object.fromEntries(menus.map(([key, read]) => [key, optionsOf(read)]))}>
      <span class="muted tally" role="status">${tally}</span>
    <//>
    <${Table} ...${table} rows=${shown} sorting=${sorting} empty=${NO_MATCH} />`;
}

/** Rows that have no value come last, in either direction. */
function sorted(rows, columns, sort) {
  const read = columns.find((column) => sortKeyOf(column) === sort.replace(/^-/, ""))?.[3];
  if (!read) return rows;
  const sign = sort.startsWith("-") ? -1 : 1;
  return rows.toSorted((first, second) => {
    const [a, b] = [read(first), read(second)];
    if (a == null || b == null) return (a == null) - (b == null);
    return sign * (typeof a === "string" ? COLLATOR.compare(a, b) : a - b);
  });
}

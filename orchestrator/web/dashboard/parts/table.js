import { go } from "../lib/router.js";
import { html } from "../vendor/preact.js";
import { Empty } from "./layout.js";

/**
 * A column is [heading, cell, classes]. The first that is `main` holds the row's link, which is what
 * the keyboard follows. Those that are `minor` are left out on a narrow screen.
 */
export function Table({ columns, rows, rowKey = (row) => row.id, linkOf, toneOf, empty }) {
  if (!rows.length) return html`<${Empty} text=${empty} />`;
  const main = columns.findIndex(([, , classes]) => classes?.includes("main"));

  function cell(row, [, content, classes], place) {
    const value = content(row);
    const shown = linkOf && place === main ? html`<a href=${linkOf(row)}>${value}</a>` : value;
    return html`<td class=${classes} title=${typeof value === "string" ? value : null}>${shown}</td>`;
  }

  function open(event, row) {
    if (!linkOf || isInRowDialog(event) || event.target.closest("a, button")) return;
    if (getSelection().toString()) return;
    event.currentTarget.querySelector(".main a")?.focus();
    go(linkOf(row));
  }

  return html`
    <div class="scroller">
      <table class=${linkOf ? "linked" : null} onKeyDown=${step}>
        <thead>
          <tr>${columns.map(([name, , classes]) => html`<th class=${classes}>${name}</th>`)}</tr>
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

const isInRowDialog = (event) => event.target.closest("td dialog");

function step(event) {
  const row = event.target.closest("tr");
  const next = { ArrowDown: row?.nextElementSibling, ArrowUp: row?.previousElementSibling };
  const target = next[event.key]?.querySelector(".main a");
  if (!target || isInRowDialog(event)) return;
  event.preventDefault();
  target.focus();
}

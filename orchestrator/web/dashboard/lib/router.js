// The address is the state: #/VIEW/ID?QUERY.

import { queryOf } from "./api.js";
import { signal } from "./signal.js";

function read() {
  const [path, ...search] = location.hash.replace(/^#\/?/, "").split("?");
  const [view, id = ""] = path.split("/");
  const query = Object.fromEntries(new URLSearchParams(search.join("?")));
  try {
    return { view, id: decodeURIComponent(id), query };
  } catch {
    return { view, id, query };
  }
}

export const route = signal(read());
addEventListener("hashchange", () => route.set(read()));

export function link(view, id = "", query = {}) {
  return `#/${view}${id === "" ? "" : `/${encodeURIComponent(id)}`}${queryOf(query)}`;
}

/** The present address, with these parts of its query changed. */
export function changed(changes) {
  const { view, id, query } = route.value;
  return link(view, id, { ...query, ...changes });
}

export const runLink = (id, tab = "") => changed({ run: id, tab });

export function go(address, { replaces = false } = {}) {
  history[replaces ? "replaceState" : "pushState"](null, "", address);
  route.set(read());
}

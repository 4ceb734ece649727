// The pieces that a view is laid out with.

import { duration, moment, NOTHING } from "../lib/format.js";
import { useNow } from "../lib/live.js";
import { html } from "../vendor/preact.js";
import { Icon } from "./icon.js";

export const Heading = ({ title, note, children }) => html`
  <div class="heading">
    <div><h1>${title}</h1>${note && html`<p class="muted">${note}</p>`}</div>
    <div class="actions">${children}</div>
  </div>`;

export const Card = ({ title, aside, children }) => html`
  <section class="card" aria-label=${title}>
    ${title && html`<header><h2>${title}</h2><div class="actions">${aside}</div></header>`}
    ${children}
  </section>`;

/** A message, in which `backticks` mark a command. */
export const Words = ({ text }) =>
  text.split("`").map((part, place) => (place % 2 ? html`<code>${part}</code>` : part));

export const Empty = ({ text }) => html`<p class="empty"><${Words} text=${text} /></p>`;

export const Problem = ({ text }) =>
  text
    ? html`<p class="notice bad" role="alert">
        <${Icon} name="alert" /><span><${Words} text=${text} /></span>
      </p>`
    : null;

/** Its child is a function of the query's data. */
export function Loaded({ query, children }) {
  if (query.error) return html`<${Problem} text=${query.error} />`;
  return query.data ? children(query.data) : html`<p class="empty loading">Loading…</p>`;
}

export function Facts({ of, kind = "" }) {
  const shown = Object.entries(of).filter(([, value]) => value != null && value !== "");
  return html`
    <dl class="facts ${kind}">
      ${shown.map(([name, value]) => html`<div><dt>${name}</dt><dd>${value}</dd></div>`)}
    </dl>`;
}

/** A text, or any other value as JSON. It may scroll, so the keyboard has to be able to reach it. */
export const Preformatted = ({ name, text, kind }) =>
  html`<pre class=${kind} tabindex="0" role="group" aria-label=${name}>${typeof text === "string" ? text : JSON.stringify(text, null, 2)}</pre>`;

/** Nested settings as pairs of text. */
export function flattened(record, prefix = "") {
  const pairs = Object.entries(record).flatMap(([key, value]) => {
    if (Array.isArray(value)) return [[prefix + key, value.join(" ")]];
    const isTable = value && typeof value === "object";
    return isTable ? Object.entries(flattened(value, `${prefix}${key}.`)) : [[prefix + key, value]];
  });
  return Object.fromEntries(pairs.map(([key, value]) => [key, value == null ? null : `${value}`]));
}

export const When = ({ time }) =>
  time ? html`<time datetime=${time} title=${new Date(time)}>${moment(time)}</time>` : NOTHING;

export function Elapsed({ since }) {
  return duration(Math.max(1, Math.round((useNow() - new Date(since)) / 1000)));
}

export function Countdown({ until, then }) {
  const left = Math.ceil((new Date(until) - useNow()) / 1000);
  return left > 0 ? `in ${duration(left)}` : then;
}

export const Choices = ({ name, options, value, onChange }) => html`
  <div class="choices" role="group" aria-label=${name}>
    ${options.map(
      (option) => html`
        <button type="button" aria-pressed=${`${option === value}`} onClick=${() => onChange(option)}>
          ${option}
        </button>`,
    )}
  </div>`;

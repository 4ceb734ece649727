// A workflow's inputs: their values as shown in a page, and the fields of a form that asks for them.

import { NOTHING } from "../lib/format.js";
import { html } from "../vendor/preact.js";

export const LEFT_OUT = "<secret left out>";
const SECRET_NAME =
  /((api|access|private|secret)[_-]?key|token|secret|passw(or)?d|passphrase|credentials?|authorization)$/i;

const asText = (value) => (typeof value === "string" ? value : JSON.stringify(value));
const isPlainItem = (item) => typeof item === "string" && /^[^\s,[]([^,\n]*[^\s,])?$/.test(item);

/** A value as a person would type it. A list is written a,b if that reads back as the same list. */
const written = (value) =>
  Array.isArray(value) && value.length && value.every(isPlainItem)
    ? value.join(", ")
    : asText(value);

const pairsOf = (inputs) =>
  Object.entries(inputs).map(([name, value]) => [
    name,
    SECRET_NAME.test(name) ? "••••••" : written(value),
  ]);

export const inputWords = (inputs) => pairsOf(inputs).map((pair) => pair.join("="));

export function inputChips(inputs) {
  const chip = ([name, text]) =>
    html`<span class="chip" title=${text}><span class="muted">${name}</span> ${text}</span>`;
  const pairs = pairsOf(inputs);
  return pairs.length ? html`<span class="chips">${pairs.map(chip)}</span>` : NOTHING;
}

const keyOf = (name) => `input.${name}`;
const HINTS = {
  integer: "A whole number.",
  number: "A number.",
  list: "Items with commas between them, or a JSON array.",
};

/** `earlier` has the values of an earlier workflow. An empty field stands for the input's default. */
export function inputFields(declared, earlier = {}) {
  return declared.map(({ name, type, default: usual, choices, description }) => {
    const fallback = usual == null ? "" : written(usual);
    const field = { key: keyOf(name), name, required: usual == null };
    const options = type === "boolean" && !choices.length ? [true, false] : choices;
    if (options.length && type !== "list") {
      return {
        ...field,
        hint: description,
        options: [...new Set([fallback, ...options.map(asText)])],
      };
    }
    const old = Object.hasOwn(earlier, name) ? written(earlier[name]) : null;
    const hint = [
      description?.replace(/[^.!?]$/, "$&."),
      choices.length ? `Any of ${choices.map(asText).join(", ")}.` : HINTS[type],
      type === "date" && fallback && `If empty: ${fallback}.`,
    ];
    const isLong = (old ?? fallback).includes("\n");
    const kind = SECRET_NAME.test(name) ? "password" : isLong ? "lines" : "text";
    return {
      ...field,
      required: field.required && old !== "",
      type: type === "date" ? "date" : kind,
      placeholder: fallback,
      hint: hint.filter(Boolean).join(" "),
    };
  });
}

export const inputValues = (inputs) =>
  Object.fromEntries(Object.entries(inputs).map(([name, value]) => [keyOf(name), written(value)]));

/** The inputs to send. What is as the form began is left out, and so keeps its exact value. */
export function changedInputs(declared, values, first) {
  const isChanged = ({ name }) => values[keyOf(name)] !== first[keyOf(name)];
  const pairs = declared
    .filter(isChanged)
    .map((one) => [one.name, values[keyOf(one.name)] ?? one.default]);
  return Object.fromEntries(
    pairs.filter(([, value]) => value != null && !asText(value).includes(LEFT_OUT)),
  );
}

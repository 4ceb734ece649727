// A float holds every integer of up to 15 digits.
const LONG_INTEGER = /(?<![.\d])\d{16}/;

/** As JSON.parse, but an integer too large for a float keeps its digits for JSON.stringify. */
export function parseExactly(text) {
  // A reviver makes parsing about ten times slower, so only text that may need one gets it.
  if (!LONG_INTEGER.test(text)) return JSON.parse(text);
  return JSON.parse(text, (_key, value, context) => {
    const isRounded = !Number.isSafeInteger(value) && /^-?\d+$/.test(context?.source ?? "");
    return isRounded ? JSON.rawJSON(context.source) : value;
  });
}

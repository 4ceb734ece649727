// Terminal output as lines of styled pieces. Nothing in it is ever taken for markup.

const ESC = "\x1b";
const BEL = "\x07";
const TOKEN = new RegExp(
  [
    `${ESC}\\[(?<numbers>[0-?]*)[ -/]*(?<command>[@-~]|$)`,
    `${ESC}[\\]PX^_][^${BEL}${ESC}\\n]*(?:${BEL}|${ESC}\\\\|$)`,
    `${ESC}[ -/]*[0-~]?`,
    "(?<text>[\\t\\P{Cc}]+)",
    "[^]",
  ].join("|"),
  "gu",
);
const SWITCHES = {
  1: { bold: true },
  2: { faint: true },
  3: { italic: true },
  4: { underline: true },
  22: { bold: false, faint: false },
  23: { italic: false },
  24: { underline: false },
  39: { color: null },
  49: { background: null },
};

export function parse(output) {
  const lines = [[]];
  let style = {};
  let isRedrawn = false;
  for (const { 0: token, groups } of output.matchAll(TOKEN)) {
    const line = lines.at(-1);
    if (groups.text) {
      if (isRedrawn) line.length = 0;
      isRedrawn = false;
      line.push({ text: groups.text, style });
    } else if (token === "\n") {
      lines.push([]);
    } else if (token === "\r" || (groups.command === "G" && Number(groups.numbers) <= 1)) {
      isRedrawn = true;
    } else if (token === "\b" && line.length) {
      line.at(-1).text = line.at(-1).text.slice(0, -1);
    } else if (groups.command === "m" && /^[\d;:]*$/.test(groups.numbers)) {
      style = restyled(style, groups.numbers.replace("::", ":").split(/[;:]/).map(Number));
    }
  }
  return lines;
}

function restyled(old, codes) {
  let style = { ...old };
  while (codes.length) {
    const code = codes.shift();
    const key = { 3: "color", 9: "color", 4: "background", 10: "background" }[
      Math.floor(code / 10)
    ];
    if (code === 0) style = {};
    else if (code in SWITCHES) Object.assign(style, SWITCHES[code]);
    else if (key && code % 10 < 8) style[key] = paletted((code % 10) + (code >= 90 ? 8 : 0));
    else if (key)
      style[key] = codes.shift() === 5 ? paletted(codes.shift()) : rgb(codes.splice(0, 3));
  }
  return style;
}

const rgb = (parts) => `rgb(${parts.join(" ")})`;

function paletted(number) {
  if (number < 16) return `var(--ansi-${number})`;
  if (number >= 232) return rgb(Array(3).fill(8 + 10 * (number - 232)));
  const levels = [36, 6, 1].map((step) => Math.floor((number - 16) / step) % 6);
  return rgb(levels.map((level) => level && 55 + 40 * level));
}

export function cssOf(style) {
  return {
    color: style.color,
    backgroundColor: style.background,
    fontWeight: style.bold ? "bold" : null,
    fontStyle: style.italic ? "italic" : null,
    textDecoration: style.underline ? "underline" : null,
    opacity: style.faint ? "0.7" : null,
  };
}

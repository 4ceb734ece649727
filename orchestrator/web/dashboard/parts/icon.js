import { html } from "../vendor/preact.js";

const RING = "M8 2.5a5.5 5.5 0 1 0 0 11 5.5 5.5 0 0 0 0-11z";
const PATHS = {
  check: "M3 8.5l3.2 3.2L13 4.5",
  cross: "M4 4l8 8M12 4l-8 8",
  clock: `${RING}M8 5v3.2l2 1.3`,
  stop: "M4 4h8v8H4z",
  play: "M5 3.5v9l7.5-4.5z",
  pause: "M5.5 3.5v9M10.5 3.5v9",
  ring: RING,
  dot: "M8 6a2 2 0 1 0 0 4 2 2 0 0 0 0-4zM8 7.5v1",
  slash: `${RING}M4.2 11.8l7.6-7.6`,
  again: "M13 8a5 5 0 1 1-1.7-3.8M13 2.5v3h-3",
  alert: "M8 2.3L14.3 13.3H1.7zM8 6.5v3M8 11.4v.1",
  ellipsis: "M3.5 8h.5M7.75 8h.5M12 8h.5",
  ascending: "M8 13V3M4.5 6.5L8 3l3.5 3.5",
  descending: "M8 3v10M4.5 9.5L8 13l3.5-3.5",
  unsorted: "M5 6l3-3 3 3M5 10l3 3 3-3",
  theme: `${RING}M8 2.5v11M10 4v8M11.7 5.5v5`,
  leave: "M6.5 3H3v10h3.5M7 8h7M11.5 5.5L14 8l-2.5 2.5",
  overview: "M1.5 8.5h3L6.5 3l3 10 2-4.5h3",
  history: "M2.5 4h11M2.5 8h11M2.5 12h7",
  workflows: "M2 2.5h4v4H2zM10 9.5h4v4h-4zM4 6.5v5h6",
  pipelines: "M2.5 2.5h4v4h-4zM9.5 2.5h4v4h-4zM2.5 9.5h4v4h-4zM9.5 9.5h4v4h-4z",
  bolt: "M9 2L3.5 9H8l-1 5 5.5-7H8z",
  skip: "M3.5 4l4 4-4 4M8.5 4l4 4-4 4",
  triage: "M2 3h12L9.5 8.5v4l-3 1.2V8.5z",
  agents: "M3 5.5h10V13H3zM8 5.5v-3M6 8.5v1.5M10 8.5v1.5",
  schedules: "M2.5 4h11v9.5h-11zM2.5 7h11M5.5 2.5V5M10.5 2.5V5",
  prompts: "M2.5 3h11v8H7.5l-3 2.5V11h-2z",
  profiles: "M2 3h12v10H2zM4.5 6.2L6.5 8l-2 1.8M8.5 10h3",
};

export const Icon = ({ name, ...place }) =>
  html`<svg class="icon" viewBox="0 0 16 16" aria-hidden="true" ...${place}>
    <path d=${PATHS[name]} />
  </svg>`;

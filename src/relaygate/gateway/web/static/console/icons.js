import { svg } from "../open/dom.js";

const PATHS = {
  overview: "M4 17a9 9 0 1 1 16 0M12 14l4-5",
  diagram: "M3 4h6v6H3zM15 14h6v6h-6zM9 7h3v10h3",
  points: "M9 6h12M9 12h12M9 18h12M4 6h.5M4 12h.5M4 18h.5",
  alarms: "M6 16v-5a6 6 0 0 1 12 0v5l2 2H4zM10 21h4",
  trends: "M3 4v16h18M7 15l4-5 3 3 6-7",
  panel: "M3 4h18v16H3zM6.5 7.5h11v5h-11zM7 16.5h1M11.5 16.5h1M16 16.5h1",
  audit: "M6 3h9l4 4v14H6zM9.5 12h6M9.5 16h6",
  logout: "M10 4H5v16h5M15 8l4 4-4 4M19 12H9",
  close: "M6 6l12 12M18 6L6 18",
  reload: "M20 12a8 8 0 1 1-2.5-5.8L20 9M20 4v5h-5",
  download: "M12 4v11M7 11l5 5 5-5M5 20h14",
  left: "M15 5l-7 7 7 7",
  right: "M9 5l7 7-7 7",
  up: "M5 15l7-7 7 7",
  down: "M5 9l7 7 7-7",
  plus: "M12 5v14M5 12h14",
  minus: "M5 12h14",
  fit: "M4 9V4h5M20 9V4h-5M4 15v5h5M20 15v5h-5",
  lock: "M5 11h14v9H5zM8 11V8a4 4 0 0 1 8 0v3",
};

export function icon(name) {
  const attributes = { class: "icon", viewBox: "0 0 24 24", "aria-hidden": "true" };
  return svg("svg", attributes, svg("path", { d: PATHS[name] }));
}

// Values, durations and times as people read them.

import { live } from "./live.js";

const UNITS = [
  ["d", 86_400_000],
  ["h", 3_600_000],
  ["min", 60_000],
  ["s", 1000],
];
const clocks = new Map();

export function count(number) {
  return number.toLocaleString("en");
}

export function plural(number, noun) {
  return `${count(number)} ${noun}${number === 1 ? "" : "s"}`;
}

/** The two largest units, as in "4 min 30 s". */
export function duration(millis) {
  let rest = Math.round(Math.abs(millis) / 1000) * 1000;
  const first = UNITS.findIndex(([, size]) => rest >= size);
  if (first < 0) return "0 s";
  const parts = UNITS.slice(first, first + 2).map(([unit, size]) => {
    const whole = Math.floor(rest / size);
    rest -= whole * size;
    return whole && `${whole} ${unit}`;
  });
  return parts.filter(Boolean).join(" ");
}

/** To the millisecond, as in "1 min 30.5 s". */
function exactDuration(millis) {
  const parts = UNITS.map(([unit, size], index) => {
    const rest = index ? millis % UNITS[index - 1][1] : millis;
    const number = unit === "s" ? Number((rest / size).toFixed(3)) : Math.floor(rest / size);
    return number && `${number} ${unit}`;
  });
  return parts.filter(Boolean).join(" ");
}

export function valueText(value, unit = "") {
  if (value === null || value === undefined) return "–";
  if (typeof value === "boolean") return value ? "on" : "off";
  if (typeof value === "string") return value || "“”";
  if (unit === "ms" && typeof value === "number" && value >= 1000) return exactDuration(value);
  // Seven digits are all that a device's float32 holds.
  const isFraction = typeof value === "number" && !Number.isInteger(value);
  const rounded = Math.abs(Number(value)) < 1e7 ? Number(Number(value).toPrecision(7)) : null;
  return `${isFraction ? (rounded ?? Math.round(value)) : value} ${unit}`.trim();
}

/** "2026-03-01 12:00:00" in the site's time zone, whatever the browser's is. */
export function siteTime(time) {
  const timeZone = live.summary.timezone;
  if (!clocks.has(timeZone)) {
    const style = { dateStyle: "short", timeStyle: "medium" };
    try {
      clocks.set(timeZone, new Intl.DateTimeFormat("sv-SE", { ...style, timeZone }));
    } catch {
      clocks.set(timeZone, new Intl.DateTimeFormat("sv-SE", { ...style, timeZone: "UTC" }));
    }
  }
  return clocks.get(timeZone).format(new Date(time));
}

export function ago(time) {
  return `${duration(Math.max(0, Date.parse(live.summary.time) - Date.parse(time)))} ago`;
}

export function clipped(text, length) {
  return text.length > length ? `${text.slice(0, length - 1)}…` : text;
}

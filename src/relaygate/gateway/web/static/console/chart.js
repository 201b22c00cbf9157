// One point over time. A sample is `{time, value, low, high, isForced}`, and holds until the next.
// A value of null begins a gap.

import { put, svg } from "../open/dom.js";
import { siteTime, valueText } from "./format.js";

const [LEFT, RIGHT, TOP, BOTTOM] = [54, 14, 8, 24];
const [SECOND, MINUTE, HOUR, DAY] = [1000, 60_000, 3_600_000, 86_400_000];
const TIME_STEPS = [
  ...[1, 2, 5, 10, 15, 30].map((n) => n * SECOND),
  ...[1, 2, 5, 10, 15, 30].map((n) => n * MINUTE),
  ...[1, 2, 3, 6, 12].map((n) => n * HOUR),
  ...[1, 2, 7, 14, 30, 90, 365].map((n) => n * DAY),
];
const LABEL_PX = 90;
const SELECTION_PX = 8;

function valueTicks(low, high) {
  const span = high - low > Math.abs(high) * 1e-9 ? high - low : Math.abs(high) / 5 || 1;
  const power = 10 ** Math.floor(Math.log10(span / 4));
  const step = [1, 2, 5, 10].map((n) => n * power).find((size) => span / size <= 4);
  let [first, last] = [Math.floor(low / step), Math.ceil(high / step)];
  if (first === last) [first, last] = [first - 1, last + 1];
  return Array.from({ length: last - first + 1 }, (_, n) =>
    Number(((first + n) * step).toPrecision(12)),
  );
}

function valueLabel(value) {
  if (String(value).length <= 7) return String(value);
  const compact = { notation: "compact", maximumSignificantDigits: 4 };
  return Math.abs(value) >= 1e4 && Math.abs(value) < 1e15
    ? value.toLocaleString("en", compact)
    : value.toPrecision(2);
}

/** On round times of the site's own clock. */
function timeTicks(start, end, width) {
  const step =
    TIME_STEPS.find((size) => (end - start) / size <= width / LABEL_PX) ?? TIME_STEPS.at(-1);
  const offset =
    Date.parse(`${siteTime(end).replace(" ", "T")}Z`) - Math.floor(end / SECOND) * SECOND;
  const ticks = [];
  for (let time = Math.ceil((start + offset) / step) * step - offset; time <= end; time += step) {
    const text = siteTime(time);
    const isDate = step >= DAY || (step >= HOUR && text.endsWith("00:00:00"));
    ticks.push([time, isDate ? text.slice(5, 10) : text.slice(11, step < MINUTE ? 19 : 16)]);
  }
  return ticks;
}

export class Chart {
  element = svg("svg", { class: "chart", role: "img" });
  #cursor = svg("line", { class: "cursor", y1: TOP, visibility: "hidden" });
  #selection = svg("rect", { class: "selection", y: TOP, width: 0 });
  #view = null;

  /** `pointed(time)` gets null when the pointer leaves. `selected(start, end)` follows a drag. */
  constructor(isDigital, pointed, selected) {
    this.isDigital = isDigital;
    this.element.classList.toggle("digital", isDigital);
    let from = null;
    const xOf = (event) => event.clientX - this.element.getBoundingClientRect().left;
    const drag = (to) => {
      this.#selection.setAttribute("x", Math.min(from ?? 0, to));
      this.#selection.setAttribute("width", from === null ? 0 : Math.abs(to - from));
    };
    this.element.addEventListener("pointerdown", (event) => {
      from = event.pointerType === "mouse" ? xOf(event) : null;
      this.element.setPointerCapture(event.pointerId);
      pointed(this.#timeAt(xOf(event)));
    });
    this.element.addEventListener("pointermove", (event) => {
      drag(xOf(event));
      pointed(this.#timeAt(xOf(event)));
    });
    this.element.addEventListener("pointerup", (event) => {
      const ends = [from ?? xOf(event), xOf(event)].sort((a, b) => a - b);
      from = null;
      drag(0);
      if (ends[1] - ends[0] > SELECTION_PX) selected(...ends.map((x) => this.#timeAt(x)));
    });
    this.element.addEventListener("pointerleave", () => pointed(null));
  }

  #timeAt(x) {
    if (!this.#view) return null;
    const { start, end, width } = this.#view;
    return Math.round(start + (end - start) * Math.min(1, Math.max(0, (x - LEFT) / width)));
  }

  #xAt(time) {
    const { start, end, width } = this.#view;
    return (LEFT + width * Math.min(1, Math.max(0, (time - start) / (end - start)))).toFixed(1);
  }

  point(time) {
    this.#cursor.setAttribute("visibility", time === null || !this.#view ? "hidden" : "visible");
    if (time === null || !this.#view) return;
    for (const end of ["x1", "x2"]) this.#cursor.setAttribute(end, this.#xAt(time));
  }

  /** The last sample holds up to `now`. Returns the lowest and the highest value on show. */
  draw(samples, start, end, now) {
    const frame = this.element.getBoundingClientRect();
    const [width, bottom] = [frame.width - LEFT - RIGHT, frame.height - BOTTOM];
    if (width <= 0) return null;
    this.#view = { start, end, width };
    const runs = samples
      .map((sample, index) => ({ ...sample, until: samples[index + 1]?.time ?? now }))
      .filter(({ time, until, value }) => value !== null && until >= start && time <= end);
    const low = runs.reduce((least, run) => Math.min(least, run.low), Infinity);
    const high = runs.reduce((most, run) => Math.max(most, run.high), -Infinity);
    const ticks = this.isDigital || !runs.length ? [0, 1] : valueTicks(low, high);
    const y = (value) =>
      (bottom - ((bottom - TOP) * (value - ticks[0])) / (ticks.at(-1) - ticks[0])).toFixed(1);
    let [line, area, forced, joined] = ["", "", "", null];
    for (const { time, until, value, low: least, high: most, isForced } of runs) {
      const [from, to] = [this.#xAt(time), this.#xAt(until)];
      // The upright stroke keeps a spike that is narrower than a pixel.
      line += `${joined === time ? "V" : `M${from} `}${y(least)}V${y(most)}V${y(value)}H${to}`;
      area += `M${from} ${bottom}V${y(value)}H${to}V${bottom}z`;
      if (isForced) forced += `M${from} ${bottom}V${TOP}H${to}V${bottom}z`;
      joined = until;
    }
    this.#cursor.setAttribute("y2", bottom);
    this.#selection.setAttribute("height", bottom - TOP);
    put(
      this.element,
      ticks.map((tick) => [
        svg("path", { class: "grid", d: `M${LEFT} ${y(tick)}h${width}` }),
        (runs.length > 0 || this.isDigital) &&
          svg(
            "text",
            { x: LEFT - 8, y: y(tick), class: "end" },
            this.isDigital ? valueText(Boolean(tick)) : valueLabel(tick),
          ),
      ]),
      timeTicks(start, end, width).map(([time, text]) => [
        svg("path", { class: "grid", d: `M${this.#xAt(time)} ${TOP}V${bottom + 4}` }),
        this.#xAt(time) < frame.width - 26 &&
          svg("text", { x: this.#xAt(time), y: bottom + 14 }, text),
      ]),
      svg("path", { class: "area", d: area }),
      forced !== "" && svg("path", { class: "area forced", d: forced }),
      svg("path", { class: "line", d: line }),
      !runs.length &&
        svg("text", { x: LEFT + width / 2, y: (TOP + bottom) / 2 }, "No values in this time"),
      this.#selection,
      this.#cursor,
    );
    return runs.length ? [low, high] : null;
  }
}

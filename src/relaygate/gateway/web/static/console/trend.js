// One point's lane on the trends page: its history, continued by its live values.

import { get } from "../open/api.js";
import { h, setText } from "../open/dom.js";
import { Chart } from "./chart.js";
import { siteTime, valueText } from "./format.js";
import { siteNow } from "./live.js";
import { pointButton } from "./point.js";
import { errorText, iconButton, readout } from "./widgets.js";

const MAX_LIVE_SAMPLES = 2000;
const JUMP_MS = 2000;

/** A bad value is a gap: a line would claim that it was measured. */
function sample(time, { value, quality, forced }) {
  const number = ["good", "forced"].includes(quality) && value !== null ? Number(value) : null;
  const isForced = Boolean(forced) || quality === "forced";
  return { time, value: number, low: number, high: number, isForced };
}

/** Half as many, with the peaks and the gaps kept. */
function halved(samples) {
  const kept = [];
  samples.forEach((one, index) => {
    const before = kept.at(-1);
    if (index % 2 === 0 || one.value === null || before.value === null) return kept.push(one);
    if (one.isForced !== before.isForced) return kept.push(one);
    const [low, high] = [Math.min(before.low, one.low), Math.max(before.high, one.high)];
    kept[kept.length - 1] = { ...one, time: before.time, low, high };
  });
  return kept.slice(-0.75 * MAX_LIVE_SAMPLES);
}

export class Trend {
  #recorded = [];
  #recordedUntil = -Infinity;
  #live = [];
  #samples = [];
  #summary = "";
  #note = "";
  #loads = 0;
  #isUnknown = false;
  #detail = h("span", { class: "muted detail" });

  /** `actions` has `pointed`, `selected` and `removed`. */
  constructor(point, scope, actions) {
    this.point = point;
    this.scope = scope;
    this.chart = new Chart(point.type === "bool", actions.pointed, actions.selected);
    this.chart.element.ariaLabel = `The trend of ${point.name}`;
    const value = readout(point);
    this.element = h(
      "section",
      { class: "card trend", "data-trend": point.name },
      h(
        "div",
        { class: "heading" },
        h("div", { class: "row" }, pointButton(point.name), value, this.#detail),
        iconButton("close", `Remove ${point.name}`, actions.removed),
      ),
      this.chart.element,
    );
    scope.watch([point.name], (_, reading) => {
      value.show(reading);
      this.#add(reading);
    });
    scope.on("reload", () => (this.#isUnknown = false));
    scope.on("summary", () => this.#followClock());
    scope.on("interruption", () => this.#add({ value: null }));
  }

  get earliest() {
    return this.#recorded[0]?.time ?? Infinity;
  }

  #add(reading) {
    this.#live.push(sample(Math.max(siteNow(), this.#live.at(-1)?.time ?? 0), reading));
    if (this.#live.length > MAX_LIVE_SAMPLES) this.#live = halved(this.#live);
  }

  /** After the clock is set back, new values would queue behind those that are now in the future. */
  #followClock() {
    const [now, last] = [siteNow(), this.#live.at(-1)];
    if (Math.max(last?.time ?? -Infinity, this.#recordedUntil) <= now + JUMP_MS) return;
    this.#recorded = this.#recorded.filter(({ time }) => time < now);
    this.#recordedUntil = Math.min(this.#recordedUntil, now - 1);
    this.#live = this.#live.filter(({ time }) => time < now);
    if (last) this.#live.push({ ...last, time: now });
  }

  async load(start, end) {
    if (this.#isUnknown) return;
    const own = ++this.#loads;
    const range = { start: new Date(start).toISOString(), end: new Date(end).toISOString() };
    let series = null;
    try {
      series = await get(`api/history/${encodeURIComponent(this.point.name)}`, range);
      this.#note = "";
    } catch (error) {
      this.#isUnknown = error.status === 404;
      this.#note = this.#isUnknown ? "not recorded, so drawn live" : errorText(error);
    }
    if (own !== this.#loads) return;
    this.isRecorded = Boolean(series);
    this.#recorded = (series?.samples ?? []).map((one) => sample(Date.parse(one.time), one));
    this.#recordedUntil = this.#recorded.length ? Date.parse(series.until) : -Infinity;
  }

  draw(start, end) {
    const newer = this.#live.filter(({ time }) => time > this.#recordedUntil);
    this.#samples = [...this.#recorded, ...newer];
    const extremes = this.chart.draw(this.#samples, start, end, siteNow());
    const range =
      extremes &&
      !this.chart.isDigital &&
      `${valueText(extremes[0])} to ${valueText(extremes[1], this.point.unit)}`;
    this.#summary = [range, this.#note].filter(Boolean).join(" · ");
  }

  /** Tells the value at a time, or with null the range of values. */
  pointAt(time) {
    this.chart.point(time);
    if (time === null) return setText(this.#detail, this.#summary);
    const { value: found = null, isForced } = this.#samples.findLast((s) => s.time <= time) ?? {};
    const value = this.chart.isDigital && found !== null ? Boolean(found) : found;
    const shown = `${valueText(value, this.point.unit)}${isForced ? ", forced," : ""}`;
    setText(this.#detail, `${shown} at ${siteTime(time)}`);
  }
}

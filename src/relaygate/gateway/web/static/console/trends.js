import { get, withQuery } from "../open/api.js";
import { h, put, setText } from "../open/dom.js";
import { siteTime } from "./format.js";
import { icon } from "./icons.js";
import { siteNow } from "./live.js";
import { Trend } from "./trend.js";
import { choice, empty, iconButton, pointPicker, remember, showError, toast } from "./widgets.js";

const MAX_TRENDS = 8;
const FIRST_TRENDS = 3;
const SPANS = {
  60000: "1 min",
  900000: "15 min",
  3600000: "1 h",
  86400000: "24 h",
  604800000: "7 d",
  2592000000: "30 d",
};
const [SHORTEST_MS, USUAL_MS, LONGEST_MS] = [1000, 900_000, 10 * 366 * 86_400_000];
/** The span to begin with where there is hardly any past to show. */
const YOUNG_MS = 60_000;
const REDRAW_MS = 500;
const RELOAD_MS = 30_000;

/** The choice outlasts the page, so that a point can be added to it from anywhere. */
let chosen = null;

async function firstNames(query) {
  if (chosen || query.has("point"))
    return [...new Set([...(chosen ?? []), ...query.getAll("point")])];
  const { points } = await get("api/history");
  const drawable = points.filter(({ type, recording }) => recording && type !== "text");
  // Measurements are mostly floats.
  drawable.sort((one, other) => (other.type === "float") - (one.type === "float"));
  return drawable.slice(0, FIRST_TRENDS).map(({ name }) => name);
}

export async function trendsPage(page, query, scope) {
  const trends = new Map();
  const numberIn = (key, low, high) => {
    const number = Number(query.get(key));
    return number >= low && number <= high ? number : null;
  };
  let span = numberIn("span", SHORTEST_MS, LONGEST_MS) ?? USUAL_MS;
  /** Null while it follows the clock. */
  let end = numberIn("end", LONGEST_MS, siteNow());
  let pointedAt = null;

  const lanes = h("div", { class: "stack" });
  const spans = h("div", { class: "spans" });
  const caption = h("span", { class: "muted caption" });
  const download = h(
    "a",
    { class: "button", download: true, hidden: true },
    icon("download"),
    "CSV",
  );
  const earlier = iconButton("left", "Earlier", () => look(span, range()[1] - span / 2));
  const later = iconButton("right", "Later", () => look(span, range()[1] + span / 2));
  const follow = h("button", { onclick: () => look(span, null) }, "Now");
  const range = () => [(end ?? siteNow()) - span, end ?? siteNow()].map(Math.round);

  function pointed(time) {
    pointedAt = time;
    for (const trend of trends.values()) trend.pointAt(time);
  }

  function draw() {
    const [from, to] = range();
    for (const trend of trends.values()) trend.draw(from, to);
    pointed(pointedAt);
    setText(caption, `${siteTime(from)} to ${end === null ? "now" : siteTime(to)}`);
    const point = [...trends].filter(([, trend]) => trend.isRecorded).map(([name]) => name);
    const [start, stop] = [from, to].map((time) => new Date(time).toISOString());
    download.href = withQuery("api/history.csv", { point, start, end: stop });
    download.hidden = !point.length;
  }

  async function load() {
    await Promise.all([...trends.values()].map((trend) => trend.load(...range())));
    draw();
  }

  function refresh() {
    if (scope.signal.aborted) return null;
    chosen = [...trends.keys()];
    remember("trends", { point: chosen, span, end });
    later.disabled = follow.disabled = end === null;
    put(
      spans,
      choice("Time span", SPANS, String(span), (value) => look(Number(value), end)),
    );
    put(
      lanes,
      trends.size
        ? [...trends.values()].map((trend) => trend.element)
        : h(
            "div",
            { class: "card" },
            empty(
              "No point is chosen",
              h(
                "p",
                {},
                "Add any point to draw it live. The site's history section keeps its past.",
              ),
            ),
          ),
    );
    draw();
    return load();
  }

  function look(newSpan, newEnd) {
    span = Math.max(SHORTEST_MS, Math.round(newSpan));
    end = newEnd === null || newEnd >= siteNow() ? null : Math.round(newEnd);
    refresh();
  }

  function add(point) {
    if (trends.has(point.name)) return;
    if (point.type === "text") return toast(`${point.name} is text, which has no trend.`, "doubt");
    if (trends.size >= MAX_TRENDS)
      return toast(`Up to ${MAX_TRENDS} points are drawn at once.`, "doubt");
    const removed = () => {
      trends.get(point.name).scope.end();
      trends.delete(point.name);
      refresh();
    };
    const selected = (from, to) => look(to - from, to);
    trends.set(point.name, new Trend(point, scope.inner(), { pointed, selected, removed }));
  }

  const describe = (name) => get(`api/points/${encodeURIComponent(name)}`).catch(showError);
  const picker = pointPicker("Add a point", async (name) => {
    const point = await describe(name);
    if (point) add(point);
    refresh();
  });
  const names = (await firstNames(query)).slice(-MAX_TRENDS);
  (await Promise.all(names.map(describe))).filter(Boolean).forEach(add);
  put(
    page,
    h(
      "div",
      { class: "heading" },
      h("h1", {}, "Trends"),
      h("div", { class: "row" }, earlier, later, follow, download),
    ),
    h("div", { class: "toolbar" }, picker, spans),
    lanes,
    caption,
  );
  await refresh();
  const isYoung = [...trends.values()].every((trend) => trend.earliest > siteNow() - 2 * YOUNG_MS);
  if (isYoung && !query.has("span")) look(YOUNG_MS, end);
  scope.every(REDRAW_MS, async () => draw());
  scope.every(RELOAD_MS, async () => end === null && load());
}

// The gateway searches and pages, and only the rows on show are live, so size makes no difference.

import { get } from "../open/api.js";
import { h, put, setText } from "../open/dom.js";
import { count } from "./format.js";
import { openPoint } from "./point.js";
import {
  badge,
  choice,
  empty,
  iconButton,
  latestOnly,
  readout,
  remember,
  searchField,
  showError,
  table,
} from "./widgets.js";

const PAGE_SIZE = 100;
const FILTERS = { all: "All", published: "Published", writable: "Writable", bad: "Bad" };

function row(point, value) {
  const register = point.register !== point.name && point.register;
  return h(
    "tr",
    { "data-point": point.name, onclick: () => openPoint(point.name) },
    h(
      "th",
      { scope: "row" },
      h("button", { class: "name" }, point.name),
      register && h("code", { class: "muted" }, register),
      point.description && h("p", { class: "muted description" }, point.description),
    ),
    h("td", {}, value),
    h("td", { class: "muted" }, point.type),
    h("td", { class: "muted" }, point.writable ? badge("writable", "accent") : point.source),
  );
}

export async function pointsPage(page, query, scope) {
  const wanted = {
    q: query.get("q") ?? "",
    show: Object.hasOwn(FILTERS, query.get("show")) ? query.get("show") : "all",
    offset: Math.max(0, parseInt(query.get("offset")) || 0),
  };
  const list = h("section", { class: "card" });
  const position = h("span", { class: "muted", id: "position" });
  const earlier = iconButton("left", "Previous page", () =>
    change({ offset: Math.max(0, wanted.offset - PAGE_SIZE) }),
  );
  const later = iconButton("right", "Next page", () =>
    change({ offset: wanted.offset + PAGE_SIZE }),
  );
  let rowsScope = scope.inner();

  function show({ total, points }) {
    if (wanted.offset && !points.length) return change({ offset: 0 });
    const values = new Map(points.map((point) => [point.name, readout(point)]));
    for (const point of points) values.get(point.name).show(point);
    const body = h(
      "tbody",
      {},
      points.map((point) => row(point, values.get(point.name))),
    );
    put(
      list,
      points.length
        ? table("points", ["Point", "Value", "Type", "Source"], body)
        : empty("No point matches", h("p", {}, "Search by name, register or description.")),
    );
    const last = wanted.offset + points.length;
    setText(position, total ? `${count(wanted.offset + 1)}–${count(last)} of ${count(total)}` : "");
    earlier.disabled = !wanted.offset;
    later.disabled = last >= total;
    earlier.hidden = later.hidden = total <= PAGE_SIZE;
    rowsScope.end();
    rowsScope = scope.inner();
    rowsScope.watch(values.keys(), (name, reading) => values.get(name).show(reading));
  }

  const load = latestOnly(() => get("api/points", { ...wanted, limit: PAGE_SIZE }), show);

  function change(changes) {
    remember("points", Object.assign(wanted, changes));
    load().catch(showError);
  }

  put(
    page,
    h(
      "div",
      { class: "heading" },
      h("h1", {}, "Points"),
      h("div", { class: "row" }, position, earlier, later),
    ),
    h(
      "div",
      { class: "toolbar" },
      searchField("Search points", wanted.q, (q) => change({ q, offset: 0 })),
      choice("Which points", FILTERS, wanted.show, (filter) => change({ show: filter, offset: 0 })),
    ),
    list,
  );
  scope.on("reload", () => change({}));
  await load();
}

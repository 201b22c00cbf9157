import { get, withQuery } from "../open/api.js";
import { h, put } from "../open/dom.js";
import { siteTime } from "./format.js";
import { icon } from "./icons.js";
import {
  badge,
  choice,
  empty,
  iconButton,
  latestOnly,
  remember,
  searchField,
  showError,
  table,
} from "./widgets.js";

function plainValue(written) {
  if (written === "null") return "";
  try {
    return written.startsWith('"') ? JSON.parse(written) : written;
  } catch {
    return written; // It was cut short.
  }
}

function row({ time, origin, point, value, refusal }) {
  return h(
    "tr",
    {},
    h("td", { class: "muted" }, siteTime(time)),
    h("th", { scope: "row" }, point),
    h("td", {}, h("code", {}, plainValue(value))),
    h("td", {}, origin),
    h("td", {}, refusal ? [badge("refused", "bad"), " ", refusal] : badge("done", "good")),
  );
}

export async function auditPage(page, query, scope) {
  const wanted = { q: query.get("q") ?? "", refused: query.has("refused") };
  const list = h("section", { class: "card" });
  const download = h("a", { class: "button", download: true }, icon("download"), "CSV");
  const newer = iconButton("left", "Newer entries", () => turn(starts.slice(0, -1)));
  const older = iconButton("right", "Older entries", () => turn([...starts, shown.at(-1).id]));
  let starts = [];
  let shown = null;

  function show({ entries, more }) {
    newer.disabled = !starts.length;
    older.disabled = !more;
    download.href = withQuery("api/audit.csv", wanted);
    if (JSON.stringify(shown) === JSON.stringify(entries)) return;
    shown = entries;
    put(
      list,
      entries.length
        ? table(
            "audit",
            ["Time", "Point", "Value", "From", "Result"],
            h("tbody", {}, entries.map(row)),
          )
        : empty("No entries", h("p", {}, "Writes, forces, reloads and logins are listed here.")),
    );
  }

  const load = latestOnly(() => get("api/audit", { ...wanted, before: starts.at(-1) }), show);

  function turn(newStarts) {
    starts = newStarts;
    load().catch(showError);
  }

  function change(changes) {
    remember("audit", Object.assign(wanted, changes));
    turn([]);
  }

  put(
    page,
    h(
      "div",
      { class: "heading" },
      h("h1", {}, "Audit log"),
      h("div", { class: "row" }, newer, older, download),
    ),
    h(
      "div",
      { class: "toolbar" },
      searchField("Search by point or user", wanted.q, (q) => change({ q })),
      choice(
        "Which entries",
        { all: "All", refused: "Refused" },
        wanted.refused ? "refused" : "all",
        (which) => change({ refused: which === "refused" }),
      ),
    ),
    list,
  );
  await load();
  scope.every(2000, async () => starts.length || load());
}

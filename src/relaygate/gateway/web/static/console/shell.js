// What is round every page: navigation, the state of the gateway, and the banners.

import { call, get, login } from "../open/api.js";
import { h, put, setText } from "../open/dom.js";
import { alarmsPage } from "./alarms.js";
import { auditPage } from "./audit.js";
import { diagramPage } from "./diagram.js";
import { closeDrawer, drawer } from "./drawer.js";
import { duration, plural, valueText } from "./format.js";
import { icon } from "./icons.js";
import { connectSoon, live, setSummary } from "./live.js";
import { overviewPage } from "./overview.js";
import { panelPage } from "./panel.js";
import { openPoint } from "./point.js";
import { pointsPage } from "./points.js";
import { Scope } from "./scope.js";
import { trendsPage } from "./trends.js";
import { action, empty, errorText, iconButton, link } from "./widgets.js";

const PAGES = {
  overview: ["Overview", overviewPage],
  diagram: ["Diagram", diagramPage],
  points: ["Points", pointsPage],
  alarms: ["Alarms", alarmsPage],
  trends: ["Trends", trendsPage],
  panel: ["Panel", panelPage],
  audit: ["Audit", auditPage],
};
const STYLES = ["shell", "widgets", "pages", "diagram", "panel"];
const FORCES_IN_BANNER = 3;

const siteName = h("strong", { class: "site-name" });
const state = h("span", { id: "state" });
const role = h("small", {});
const clock = h("time", { class: "clock" });
const lost = h("div", { class: "banner doubt", id: "lost", role: "alert", hidden: true });
const alarms = h("a", {
  class: "banner bad",
  id: "alarm-banner",
  href: link("alarms"),
  hidden: true,
});
const failures = h("a", {
  class: "banner doubt",
  id: "failure-banner",
  href: link("overview"),
  hidden: true,
});
const forces = h("div", { class: "banner forced", id: "force-banner", hidden: true });
const main = h("main", {});
const tabs = {};
let pageScope = new Scope();
let pageName = "overview";

function loadStyle(name) {
  return new Promise((resolve) => {
    const href = `console/${name}.css`;
    document.head.append(h("link", { rel: "stylesheet", href, onload: resolve, onerror: resolve }));
  });
}

async function logOut() {
  await call("POST", "api/logout");
  location.reload();
}

function frame() {
  for (const [name, [title]] of Object.entries(PAGES)) {
    tabs[name] = h("a", { href: link(name) }, icon(name), title, h("span", { class: "count" }));
  }
  const brand = h(
    "div",
    { class: "brand" },
    h("img", { src: "open/icon.svg", alt: "" }),
    "relaygate",
  );
  const user = h("span", { class: "user" }, login.name, role);
  return h(
    "div",
    { class: "shell" },
    h("nav", { "aria-label": "Pages" }, brand, Object.values(tabs)),
    h("header", {}, siteName, state, clock, user, iconButton("logout", "Log out", action(logOut))),
    h("div", { class: "banners" }, lost, alarms, failures, forces),
    main,
    drawer,
    h("div", { id: "toasts", role: "status" }),
  );
}

function showForces(active) {
  const shown = active.slice(0, FORCES_IN_BANNER);
  const key = JSON.stringify([active.length, shown.map(({ name }) => name)]);
  forces.hidden = !active.length;
  if (forces.dataset.key !== key) {
    forces.dataset.key = key;
    put(
      forces,
      icon("lock"),
      h("strong", {}, `${plural(active.length, "point")} forced`),
      shown.map(({ name }) => h("button", { onclick: () => openPoint(name) })),
      active.length > shown.length && h("a", { href: link("overview") }, "Show all"),
    );
  }
  forces.querySelectorAll("button").forEach((button, index) => {
    const { name, value, remaining_ms } = shown[index];
    setText(button, `${name} = ${valueText(value)} for ${duration(remaining_ms)}`);
  });
}

function showFailures({ failures: [first], failed_parts: all }) {
  failures.hidden = !first || pageName === "overview";
  const more = all > 1 ? ` (and ${plural(all - 1, "more part")})` : "";
  if (first) setText(failures, `${first.part} has failed: ${first.reason}${more}`);
}

function showSummary() {
  const summary = live.summary;
  const runs = summary.state === "running";
  const [text, tone] = live.problem
    ? ["No connection", "doubt"]
    : runs
      ? ["Running", "good"]
      : ["Stalled", "bad"];
  setText(state, text);
  state.className = `badge dotted ${tone}`;
  setText(siteName, summary.name);
  setText(role, login.role);
  setText(clock, summary.time.slice(11, 19));
  setText(tabs.alarms.lastChild, String(summary.open_alarms || ""));
  setText(tabs.overview.lastChild, String(summary.failed_parts || ""));
  document.body.classList.toggle("frozen", Boolean(live.problem) || !runs);
  lost.hidden = runs && !live.problem;
  setText(lost, `The values shown are not live: ${live.problem ?? "the scan has stalled"}.`);
  const { open_alarms: open, active_alarms: active } = summary;
  alarms.hidden = !(open || active) || pageName === "alarms";
  alarms.className = `banner ${open ? "bad" : "doubt"}`;
  const news = open
    ? `${plural(open, "alarm")} to acknowledge`
    : `${plural(active, "fault")} still on`;
  if (alarms.textContent !== news) put(alarms, icon("alarms"), h("strong", {}, news));
  showFailures(summary);
  showForces(summary.forces);
  document.title = `${PAGES[pageName][0]} · ${summary.name}`;
}

async function showPage() {
  const [path, query] = location.hash.slice(2).split("?");
  pageName = Object.hasOwn(PAGES, path) ? path : "overview";
  pageScope.end();
  pageScope = new Scope();
  closeDrawer();
  for (const [name, tab] of Object.entries(tabs))
    tab.ariaCurrent = name === pageName ? "page" : null;
  const page = h("div", { class: `page ${pageName}-page` });
  put(main, page).scrollTo(0, 0);
  showSummary();
  try {
    await PAGES[pageName][1](page, new URLSearchParams(query), pageScope);
  } catch (error) {
    put(
      page,
      h(
        "div",
        { class: "card" },
        empty(
          "This page cannot be shown",
          h("p", {}, errorText(error)),
          h("button", { onclick: showPage }, "Try again"),
        ),
      ),
    );
  }
}

export async function start() {
  const [status] = await Promise.all([get("api/status"), ...STYLES.map(loadStyle)]);
  setSummary(status);
  put(document.body, frame());
  live.addEventListener("summary", showSummary);
  live.addEventListener("connection", showSummary);
  addEventListener("hashchange", showPage);
  connectSoon();
  await showPage();
}

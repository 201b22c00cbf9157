import { call, get } from "../open/api.js";
import { h, put, sentence, setText } from "../open/dom.js";
import { count, duration, plural, valueText } from "./format.js";
import { icon } from "./icons.js";
import { live } from "./live.js";
import { describeForce, pointButton, releaseButton } from "./point.js";
import { action, badge, hasRole, table, toast, whyNot } from "./widgets.js";

const STATES = { failed: ["Failed", "bad"], starting: ["Starting", "doubt"], ok: ["OK", "good"] };
const CLOCK_SLACK_MS = 5000;

function tile(title, ...more) {
  const [figure, detail] = [h("strong", {}), h("p", { class: "muted" })];
  const element = h("section", { class: "card tile" }, h("h2", {}, title), figure, detail, more);
  const show = (text, detailText, tone = "") => {
    setText(figure, text);
    setText(detail, detailText);
    figure.className = tone;
  };
  return Object.assign(element, { show });
}

function problemList(problems) {
  return problems.map(({ file, line, column, message, fix, is_error }) =>
    h(
      "div",
      { class: `notice problem ${is_error ? "bad" : "doubt"}` },
      h("code", { class: "muted" }, `${file}:${line}:${column}`),
      h("p", {}, h("strong", {}, is_error ? "Error: " : "Warning: "), message),
      fix && h("p", { class: "muted" }, `Fix: ${fix}`),
    ),
  );
}

function siteFile(warnings) {
  const outcome = h("div", { class: "stack", id: "reload-outcome" }, problemList(warnings));
  const reload = async () => {
    try {
      const reply = await call("POST", "api/reload");
      put(
        outcome,
        h("p", { class: "notice good" }, "The site is reloaded."),
        problemList(reply.warnings),
      );
    } catch (error) {
      if (!error.problems?.length) throw error;
      put(outcome, h("strong", {}, sentence(error.message)), problemList(error.problems));
    }
  };
  const explanation = hasRole("admin")
    ? "A changed file is checked first. Timers carry on, and unchanged connections stay up."
    : "An admin can load a changed file without stopping the program.";
  return h(
    "section",
    { class: "card padded stack" },
    h(
      "div",
      { class: "heading" },
      h("div", {}, h("h2", {}, "Site file"), h("p", { class: "muted" }, explanation)),
      hasRole("admin") && h("button", { onclick: action(reload) }, icon("reload"), "Reload"),
    ),
    outcome,
  );
}

/** Rows are kept, so that a button or a selection is not replaced under the pointer. */
function keyedRows(body, make) {
  let rows = new Map();
  return (entries) => {
    const before = [...rows.keys()].join("\n");
    rows = new Map(entries.map(([name]) => [name, rows.get(name) ?? make(name)]));
    if (before !== [...rows.keys()].join("\n")) put(body, [...rows.values()]);
    for (const [name, data] of entries) rows.get(name).show(data);
  };
}

function describeWork({ what, waiting, done_s_ago: ago }) {
  const last = ago === null ? "none done yet" : `last done ${duration(Math.ceil(ago) * 1000)} ago`;
  return (waiting > 0 || ago !== null) && `${what}: ${count(waiting)} waiting, ${last}`;
}

function partRow(name) {
  const [state, error, counters] = [badge(""), h("p", {}), h("p", { class: "muted" })];
  const [work, warnings] = [h("p", { class: "muted" }), h("p", { class: "warning" })];
  const row = h(
    "tr",
    {},
    h("td", {}, state),
    h("th", { scope: "row" }, name),
    h("td", {}, error, warnings, work, counters),
  );
  const show = (part) => {
    const [text, tone] = STATES[part.state];
    const hasFailed = part.state === "failed";
    setText(state, text);
    state.className = `badge dotted ${tone}`;
    setText(
      error,
      hasFailed || !part.last_error ? part.last_error : `Last error: ${part.last_error}`,
    );
    error.className = hasFailed ? "failure" : "";
    setText(warnings, part.warnings.join("\n"));
    setText(work, part.work.map(describeWork).filter(Boolean).join(" · "));
    setText(
      counters,
      Object.entries(part.counters)
        .map(([what, n]) => `${what} ${count(n)}`)
        .join(" · "),
    );
  };
  return Object.assign(row, { show });
}

function forceRow(name) {
  const [value, detail] = [badge("", "forced solid"), h("p", { class: "muted" })];
  const row = h(
    "div",
    { class: "heading" },
    h("div", {}, pointButton(name), " ", value, detail),
    releaseButton(name),
  );
  const show = (force) => {
    setText(value, valueText(force.value));
    setText(detail, describeForce(force));
  };
  return Object.assign(row, { show });
}

function unreadRow(name) {
  const detail = h("p", { class: "muted" });
  const show = ({ holds, held }) => {
    const more = held > holds.length ? ` and ${count(held - holds.length)} more` : "";
    setText(detail, `It holds ${holds.join(", ")}${more}.`);
  };
  return Object.assign(h("div", {}, pointButton(name), " has never been read", detail), { show });
}

function clockButton(text, time) {
  const set = async () => {
    await call("PUT", "api/clock", { time: time() });
    toast("The clock is set.");
  };
  return h("button", { class: "name", onclick: action(set) }, text);
}

export async function overviewPage(page, _query, scope) {
  const first = await get("api/status");
  const load = h("meter", {
    low: 0.5,
    high: 0.8,
    optimum: 0,
    "aria-label": "The scan's share of the cycle",
  });
  const fromBrowser = clockButton("Set from this browser", () => new Date().toISOString());
  const fromHost = clockButton("Use the host's clock", () => null);
  const tiles = [
    tile("Program"),
    tile("Scan time", load),
    tile("Clock", fromBrowser, fromHost),
    tile("Alarms"),
  ];
  const [partList, forceList] = [h("tbody", {}), h("div", { class: "stack" })];
  const forces = h(
    "section",
    { class: "card padded stack" },
    h("h2", {}, "Forced points"),
    forceList,
  );
  const [showParts, showForces] = [keyedRows(partList, partRow), keyedRows(forceList, forceRow)];
  const [waitingTitle, unreadList] = [h("h2", {}), h("div", { class: "stack" })];
  const waiting = h("section", { class: "card padded stack", id: "waiting" }, waitingTitle, unreadList);
  const showUnread = keyedRows(unreadList, unreadRow);
  let apart = "";

  function showSummary() {
    const {
      forces: active,
      open_alarms: open,
      active_alarms: faults,
      time,
      timezone,
    } = live.summary;
    tiles[2].show(time.slice(11, 19), `${time.slice(0, 10)} ${timezone}${apart}`);
    tiles[3].show(
      open ? `${open} open` : "None open",
      faults ? `${plural(faults, "fault")} on` : "No fault is on",
      open ? "bad" : "",
    );
    forces.hidden = !active.length;
    showForces(active.map((force) => [force.name, force]));
  }

  function show(status) {
    const { scan, clock_offset_ms: offset } = status;
    const runs = status.state === "running";
    const counted = `${plural(scan.scans, "scan")}, ${plural(scan.missed, "cycle")} missed`;
    tiles[0].show(runs ? "Running" : "Stalled", counted, runs ? "good" : "bad");
    tiles[1].show(
      `${scan.last_ms.toFixed(2)} ms`,
      `every ${status.cycle_ms} ms, longest ${scan.longest_ms.toFixed(2)} ms`,
    );
    load.value = scan.last_ms / status.cycle_ms;
    apart = offset ? `, ${duration(offset)} ${offset > 0 ? "ahead of" : "behind"} the host` : "";
    const differs = Math.abs(Date.parse(status.time) - Date.now()) > CLOCK_SLACK_MS;
    fromBrowser.hidden = Boolean(whyNot("admin")) || !differs;
    fromHost.hidden = Boolean(whyNot("admin")) || !offset;
    waiting.hidden = !status.waiting.count;
    setText(waitingTitle, `Logic waits for ${plural(status.waiting.count, "point")}`);
    showUnread(status.waiting.points.map((unread) => [unread.point, unread]));
    const rank = ([, part]) => 2 * Object.keys(STATES).indexOf(part.state) - !!part.warnings.length;
    showParts(Object.entries(status.parts).sort((a, b) => rank(a) - rank(b)));
  }

  put(
    page,
    h(
      "div",
      { class: "heading" },
      h("h1", {}, "Overview"),
      h("span", { class: "muted" }, `relaygate ${first.version} as ${first.model}`),
    ),
    h("div", { class: "tiles" }, tiles),
    forces,
    waiting,
    h("section", { class: "card" }, table("parts", ["State", "Part", "Details"], partList)),
    siteFile(first.warnings),
  );
  show(first);
  showSummary();
  scope.on("summary", showSummary);
  scope.every(1000, () => get("api/status").then(show));
}

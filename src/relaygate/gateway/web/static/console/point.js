// One point in the drawer: its value, writing it, and forcing it.

import { call, get } from "../open/api.js";
import { h, setText } from "../open/dom.js";
import { openDrawer } from "./drawer.js";
import { duration, valueText } from "./format.js";
import { live, setSummary } from "./live.js";
import { action, errorText, hasRole, link, readout, showError, whyNot } from "./widgets.js";

const FORCE_DURATIONS = ["1min", "10min", "1h", "8h", "24h"];

async function changeForce(method, name, body) {
  const { forces } = await call(method, `api/forces/${encodeURIComponent(name)}`, body);
  setSummary({ ...live.summary, forces });
}

export function releaseButton(name) {
  const onclick = action(() => changeForce("DELETE", name));
  return !whyNot("admin") && h("button", { onclick }, "Release");
}

export function describeForce({ underlying, origin, remaining_ms }, unit) {
  const without = `Without the force it would be ${valueText(underlying, unit)}.`;
  return `Set by ${origin}, and ends in ${duration(remaining_ms)}. ${without}`;
}

/** A duration shows its unit, because a bare number would be taken as milliseconds. */
function typed({ value, unit }) {
  const isDuration = unit === "ms" && Number.isInteger(value) && value >= 0;
  return isDuration ? valueText(value, unit).replaceAll(" ", "") : String(value);
}

/** `submit(value)` resolves with what to say. Numbers go as typed, so that none is rounded. */
function valueForm(point, verb, tone, extra, submit) {
  const label = `Value to ${verb.toLowerCase()}`;
  const field = h("input", {
    "aria-label": label,
    value: point.value === null ? "" : typed(point),
    required: point.type !== "text",
    autocomplete: "off",
    onfocus: () => field.select(),
  });
  const button = (text, value) => h("button", { class: `primary ${tone}`, value }, text);
  const outcome = h("p", { role: "status", hidden: true });
  const controls = h(
    "fieldset",
    { class: "row" },
    point.type === "bool"
      ? [extra, button(`${verb} on`, "on"), button(`${verb} off`, "off")]
      : [field, extra, button(verb)],
  );
  const onsubmit = async (event) => {
    event.preventDefault();
    const focused = document.activeElement;
    controls.disabled = outcome.hidden = true;
    try {
      setText(outcome, await submit(point.type === "bool" ? event.submitter.value : field.value));
      outcome.className = "notice good";
    } catch (error) {
      setText(outcome, `Refused: ${errorText(error)}`);
      outcome.className = "notice bad";
    }
    controls.disabled = false;
    outcome.hidden = !outcome.textContent;
    focused.focus();
  };
  return h("form", { onsubmit }, controls, outcome);
}

function writing(point) {
  const readOnly = point.source
    ? `Its value comes from ${point.source}.`
    : "The site file does not make it writable.";
  const obstacle = point.writable ? whyNot("operator") : readOnly;
  const write = async (value) => {
    const after = await call("PUT", `api/points/${encodeURIComponent(point.name)}`, { value });
    return after.forced ? "Written. The force still decides its value." : "Written.";
  };
  return h(
    "section",
    { id: "write" },
    h("h3", {}, "Write"),
    obstacle ? h("p", { class: "muted" }, obstacle) : valueForm(point, "Write", "", null, write),
  );
}

function forcing(point) {
  const time = h(
    "select",
    { "aria-label": "How long the force lasts" },
    FORCE_DURATIONS.map((text) => h("option", { selected: text === "10min" }, text)),
  );
  const force = async (value) => {
    await changeForce("PUT", point.name, { value, duration: time.value });
    return "";
  };
  return h(
    "section",
    { id: "force" },
    h("h3", {}, "Force"),
    h(
      "p",
      { class: "muted" },
      whyNot("admin") || "The program and the devices act on a forced value until its time is up.",
    ),
    !whyNot("admin") && valueForm(point, "Force", "forced", time, force),
  );
}

function hold(point) {
  const release = async () => {
    await call("DELETE", `api/holds/${encodeURIComponent(point.name)}`);
    await openPoint(point.name);
  };
  const canRelease = point.held_at && !whyNot("admin");
  return canRelease && h("button", { onclick: action(release) }, "Release the hold");
}

function facts(point) {
  const hasRange = point.minimum !== null || point.maximum !== null;
  const end = (limit) => (limit === null ? "any" : valueText(limit, point.unit));
  const rows = [
    ["Type", point.type],
    ["Register", point.register],
    ["Range", hasRange && `${end(point.minimum)} to ${end(point.maximum)}`],
    ["Held", point.held_at && `by BACnet at priority ${point.held_at}: writes wait`],
    ["Retained", point.retained ? "yes" : "no"],
  ];
  const pairs = rows.map(([term, text]) => text && [h("dt", {}, term), h("dd", {}, text)]);
  return h("dl", { class: "facts" }, pairs);
}

function show(point) {
  const { name } = point;
  const value = readout(point);
  const forceText = h("p", {});
  const forceNotice = h("div", { class: "notice forced" }, forceText, releaseButton(name));
  const showForce = () => {
    const force = live.summary.forces.find((one) => one.name === point.main_name);
    forceNotice.hidden = !force;
    if (force) setText(forceText, describeForce(force, point.unit));
  };
  const scope = openDrawer(
    name,
    point.description,
    h("div", { class: "big" }, value),
    forceNotice,
    writing(point),
    hasRole("operator") && forcing(point),
    facts(point),
    hold(point),
    h(
      "div",
      { class: "row" },
      h("a", { class: "button", href: link("diagram", { trace: name }) }, "Trace in the diagram"),
      point.type !== "text" &&
        h("a", { class: "button", href: link("trends", { point: name }) }, "Trend"),
      h("a", { class: "button", href: link("audit", { q: point.main_name }) }, "Audit"),
    ),
  );
  value.show(point);
  showForce();
  scope.watch([name], (_, reading) => value.show(reading));
  scope.on("summary", showForce);
}

export function openPoint(name) {
  return get(`api/points/${encodeURIComponent(name)}`).then(show, showError);
}

export function pointButton(name, text = name) {
  return h("button", { class: "name", type: "button", onclick: () => openPoint(name) }, text);
}

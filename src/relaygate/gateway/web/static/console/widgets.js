// The pieces that several pages are made of.

import { get, login, withQuery } from "../open/api.js";
import { h, put, sentence, setText } from "../open/dom.js";
import { valueText } from "./format.js";
import { icon } from "./icons.js";
import { live } from "./live.js";

const ROLES = ["viewer", "operator", "admin"];
const TOAST_MS = 6000;
const TYPING_PAUSE_MS = 150;

export function hasRole(role) {
  return ROLES.indexOf(login.role) >= ROLES.indexOf(role);
}

/** Why this user cannot change values, or "". The gateway checks it again. */
export function whyNot(role) {
  if (!hasRole(role)) return `This needs the role ${role}. You are logged in as ${login.role}.`;
  return live.summary.allow_write ? "" : "The site file makes this console read-only.";
}

export function link(page, query) {
  return withQuery(`#/${page}`, query);
}

/** Keeps a page's state in its address, without loading the page again. */
export function remember(page, query) {
  history.replaceState(null, "", link(page, query));
}

export function badge(text, tone = "") {
  return h("span", { class: `badge ${tone}` }, text);
}

export function iconButton(name, label, onclick) {
  return h(
    "button",
    { type: "button", class: "square", title: label, "aria-label": label, onclick },
    icon(name),
  );
}

export function empty(title, ...explanation) {
  return h("div", { class: "empty" }, h("h2", {}, title), explanation);
}

export function table(className, headings, body) {
  const head = h(
    "thead",
    {},
    h(
      "tr",
      {},
      headings.map((text) => h("th", { scope: "col" }, text)),
    ),
  );
  return h("table", { class: className }, head, body);
}

/** The gateway's messages may begin with a point's name, whose case must stay. */
export function errorText(error) {
  return error.fix ? `${error.message}. ${sentence(error.fix)}` : error.message;
}

export function toast(text, tone = "good") {
  const note = h("p", { class: `notice ${tone}` }, text);
  put(document.getElementById("toasts"), note);
  setTimeout(() => note.remove(), TOAST_MS);
}

export function showError(error) {
  toast(errorText(error), "bad");
}

/** A click handler that disables its button while it works, and shows why it failed. */
export function action(work) {
  return async ({ currentTarget: button }) => {
    button.disabled = true;
    await work().catch(showError);
    button.disabled = false;
  };
}

export function choice(label, options, chosen, changed) {
  const buttons = Object.entries(options).map(([value, text]) => {
    const button = h("button", { type: "button", "aria-pressed": String(value === chosen) }, text);
    button.addEventListener("click", () => {
      for (const other of buttons) other.setAttribute("aria-pressed", String(other === button));
      changed(value);
    });
    return button;
  });
  return h("div", { class: "choice", role: "group", "aria-label": label }, buttons);
}

export function searchField(label, value, changed) {
  const field = h("input", {
    type: "search",
    placeholder: label,
    "aria-label": label,
    value,
    maxlength: 200,
    autocapitalize: "none",
    autocomplete: "off",
    spellcheck: "false",
  });
  let pause;
  field.addEventListener("input", () => {
    clearTimeout(pause);
    pause = setTimeout(() => field.isConnected && changed(field.value), TYPING_PAUSE_MS);
  });
  return field;
}

/** A loader whose late answers don't replace newer ones. */
export function latestOnly(fetch, show) {
  let newest = 0;
  return async () => {
    const own = ++newest;
    const answer = await fetch();
    if (own === newest) show(answer);
  };
}

/** A search field that offers points' names. */
export function pointPicker(label, picked) {
  const offers = h("div", { class: "offers card", hidden: true });
  const pick = (name) => {
    field.value = "";
    offers.hidden = true;
    picked(name);
  };
  const search = latestOnly(
    () => get("api/points", { q: field.value, limit: 8 }),
    ({ points }) => {
      offers.hidden = !field.value;
      put(
        offers,
        points.map(({ name, description }) =>
          h(
            "button",
            { type: "button", value: name, onclick: () => pick(name) },
            name,
            h("small", {}, description),
          ),
        ),
      );
      if (!points.length) put(offers, h("p", { class: "muted" }, "No point matches."));
    },
  );
  const field = searchField(label, "", () => search().catch(showError));
  const onsubmit = async (event) => {
    event.preventDefault();
    await search().catch(showError);
    if (field.value) offers.querySelector("button")?.click();
  };
  return h("form", { class: "picker", onsubmit }, field, offers);
}

/** A live value with its marks. Call `show(reading)` on the result. */
export function readout({ type, unit }) {
  const value = h("span", { class: `value ${type}` });
  const marks = h("span", { class: "marks" });
  let marked;
  const show = (reading) => {
    setText(value, valueText(reading.value, unit));
    value.classList.toggle("lit", reading.value === true);
    value.classList.toggle("stale", reading.quality !== "good");
    if (marked === (marked = `${reading.forced} ${reading.quality}`)) return;
    put(
      marks,
      reading.forced && badge("forced", "forced solid"),
      reading.quality === "bad" && badge("bad", "bad"),
      reading.quality === "unread" && badge("not read yet", "doubt"),
    );
  };
  return Object.assign(h("span", { class: "readout" }, value, marks), { show });
}

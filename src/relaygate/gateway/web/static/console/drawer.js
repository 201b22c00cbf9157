// The details of one thing, beside the page, which stays live and usable.

import { h, put } from "../open/dom.js";
import { Scope } from "./scope.js";
import { iconButton } from "./widgets.js";

export const drawer = h("aside", {
  class: "drawer",
  "aria-label": "Details",
  tabindex: -1,
  hidden: true,
});

let scope = new Scope();
let opener = null;

/** Returns the scope that lasts while this content is shown. */
export function openDrawer(title, subtitle, ...content) {
  scope.end();
  scope = new Scope();
  scope.on("reload", closeDrawer);
  if (drawer.hidden) opener = document.activeElement;
  const heading = h("div", {}, h("h2", {}, title), h("p", { class: "muted" }, subtitle));
  put(
    drawer,
    h("div", { class: "title" }, heading, iconButton("close", "Close", closeDrawer)),
    content,
  );
  drawer.hidden = false;
  drawer.focus();
  return scope;
}

export function closeDrawer() {
  scope.end();
  if (drawer.contains(document.activeElement)) opener?.focus();
  put(drawer).hidden = true;
}

addEventListener("keydown", (event) => event.key === "Escape" && closeDrawer());

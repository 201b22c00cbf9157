import { call, get } from "../open/api.js";
import { h, put, setText } from "../open/dom.js";
import { ago, siteTime } from "./format.js";
import { action, badge, empty, latestOnly, link, whyNot } from "./widgets.js";

const STATES = {
  idle: ["Quiet", "good"],
  sending: ["Sending", "bad"],
  sent: ["Sent", "bad"],
  failed: ["Not delivered", "bad"],
  escalating: ["Waiting for an answer", "bad"],
  unanswered: ["Nobody has answered", "bad"],
  acknowledged: ["Acknowledged", "doubt"],
};

function card(alarm, acknowledge) {
  const [state, tone] = STATES[alarm.state] ?? [alarm.state, "doubt"];
  const isQuiet = alarm.state === "idle";
  const facts = [
    [
      isQuiet ? "Last raised" : "Raised",
      alarm.since
        ? [siteTime(alarm.since), " (", h("span", { "data-since": alarm.since }), ")"]
        : "never",
    ],
    ["Told", alarm.told.join(", ")],
    [
      "Acknowledged",
      alarm.acknowledged_at && `${siteTime(alarm.acknowledged_at)} by ${alarm.acknowledged_by}`,
    ],
  ];
  const obstacle = whyNot("operator");
  const onclick = action(() => acknowledge([alarm]));
  return h(
    "section",
    { class: `card alarm ${tone}`, "data-alarm": alarm.name },
    h(
      "div",
      { class: "stack" },
      h(
        "div",
        { class: "row" },
        h(
          "a",
          { href: link("diagram", { trace: alarm.name }), title: "Trace its cause" },
          h("h2", {}, alarm.name),
        ),
        badge(state, `dotted ${tone}`),
        !isQuiet &&
          badge(alarm.active ? "Fault on" : "Fault cleared", alarm.active ? "bad" : "good"),
      ),
      alarm.text && h("p", { class: isQuiet ? "muted" : "alarm-text" }, alarm.text),
      h(
        "dl",
        { class: "facts" },
        facts.map(([term, text]) => text && [h("dt", {}, term), h("dd", {}, text)]),
      ),
    ),
    alarm.open &&
      (obstacle
        ? h("p", { class: "muted" }, obstacle)
        : h("button", { class: "primary", onclick }, "Acknowledge")),
  );
}

export async function alarmsPage(page, _query, scope) {
  const list = h("div", { class: "stack" });
  let [shown, open] = [null, []];

  async function acknowledge(alarms) {
    try {
      for (const { name } of alarms)
        await call("POST", `api/alarms/${encodeURIComponent(name)}/ack`);
    } finally {
      await load();
    }
  }

  // Only those that were on show: one that is raised meanwhile has not been seen.
  const all = h(
    "button",
    { hidden: true, onclick: action(() => acknowledge(open)) },
    "Acknowledge all",
  );

  function show({ alarms }) {
    if (shown !== (shown = JSON.stringify(alarms))) {
      open = alarms.filter((alarm) => alarm.open);
      all.hidden = open.length < 2 || Boolean(whyNot("operator"));
      put(
        list,
        alarms.map((alarm) => card(alarm, acknowledge)),
      );
      if (!alarms.length) {
        put(
          list,
          h(
            "div",
            { class: "card" },
            empty(
              "This site has no alarms",
              h("p", {}, "A message_output block raises one, and tells your contacts."),
            ),
          ),
        );
      }
    }
    for (const age of list.querySelectorAll("[data-since]")) setText(age, ago(age.dataset.since));
  }

  const load = latestOnly(() => get("api/alarms"), show);
  put(page, h("div", { class: "heading" }, h("h1", {}, "Alarms"), all), list);
  await load();
  scope.every(1000, load);
}

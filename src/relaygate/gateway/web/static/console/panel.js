import { call, get } from "../open/api.js";
import { h, put } from "../open/dom.js";
import { Display } from "./display.js";
import { icon } from "./icons.js";
import { latestOnly, showError, whyNot } from "./widgets.js";

const REFRESH_MS = 400;
const HOLD_MS = 300;

/** The gateway lets a key go up unless it keeps hearing that the key is down. */
function key({ name, label }, scope, changed) {
  let [isDown, repeat, sending] = [false, null, Promise.resolve()];
  const send = (down) => {
    // In turn, or a release could overtake its press.
    sending = sending
      .then(() => call("PUT", `api/panel/keys/${name}`, { down }))
      .then(() => {
        clearTimeout(repeat);
        if (down && isDown) repeat = setTimeout(() => send(true), HOLD_MS);
      }, showError);
  };
  const move = (down) => {
    if (down === isDown) return;
    isDown = down;
    clearTimeout(repeat);
    send(down);
    sending.then(changed);
  };
  const byKeyboard = (down) => (event) => [" ", "Enter"].includes(event.key) && move(down);
  const isCursor = name.startsWith("C");
  const button = h(
    "button",
    {
      class: `pad ${isCursor ? label : ""}`,
      "aria-label": name,
      disabled: Boolean(whyNot("operator")),
      onpointerdown: (event) => event.button === 0 && !button.disabled && move(true),
      onkeydown: byKeyboard(true),
      onkeyup: byKeyboard(false),
      oncontextmenu: (event) => event.preventDefault(),
    },
    isCursor ? [icon(label), h("small", {}, name)] : label,
  );
  for (const end of ["pointerup", "pointerleave", "pointercancel", "blur"]) {
    button.addEventListener(end, () => move(false));
  }
  scope.signal.addEventListener("abort", () => move(false));
  return button;
}

function softkey({ name, label, mode, is_operable }, act) {
  const isSwitch = mode === "switch";
  const work = () => {
    const on = !isSwitch || button.ariaChecked !== "true";
    act("PUT", `api/panel/softkeys/${encodeURIComponent(name)}`, { on }).catch(showError);
  };
  const button = h(
    "button",
    {
      class: `softkey ${mode}`,
      role: isSwitch && "switch",
      onclick: work,
      disabled: !is_operable || Boolean(whyNot("operator")),
      title: !is_operable && "Its block lacks writable: [status]",
    },
    h("span", {}, label),
    h("i", {}),
  );
  return button;
}

export async function panelPage(page, _query, scope) {
  const [cursorKeys, functionKeys] = [
    h("div", { class: "cursor-keys" }),
    h("div", { class: "function-keys" }),
  ];
  const softkeyList = h("div", { class: "stack" });
  const softkeys = h(
    "section",
    { class: "card padded stack" },
    h("h2", {}, "Softkeys"),
    softkeyList,
  );
  const hint = h(
    "p",
    { class: "muted" },
    "A message_text block, or a form in the site's panel section, would show here.",
  );
  const buttons = new Map();
  let shape = null;

  async function act(method, path, body) {
    await call(method, path, body);
    await load();
  }

  const display = new Display(
    (field, value) => act("PUT", "api/panel/field", { id: field.id, value }),
    ({ name }) =>
      act("POST", `api/panel/messages/${encodeURIComponent(name)}/ack`).catch(showError),
  );

  function build(view) {
    const kept = (name, button) => buttons.set(name, button).get(name);
    const keys = (prefix) =>
      view.keys
        .filter(({ name }) => name.startsWith(prefix))
        .map((one) =>
          kept(
            one.name,
            key(one, scope, () => load().catch(showError)),
          ),
        );
    put(cursorKeys, keys("C"));
    put(functionKeys, keys("FK"));
    put(
      softkeyList,
      view.softkeys.map((one) => kept(one.name, softkey(one, act))),
    );
    softkeys.hidden = !view.softkeys.length;
  }

  function show(view) {
    const controls = [...view.keys, ...view.softkeys].map((one) => [
      one.name,
      one.label,
      one.mode,
      one.is_operable,
    ]);
    if (shape !== (shape = JSON.stringify([controls, whyNot("operator")]))) build(view);
    display.show(view);
    hint.hidden = view.messages.length + view.forms.length > 0;
    for (const { name, is_down } of view.keys)
      buttons.get(name).classList.toggle("pressed", is_down);
    for (const { name, mode, status } of view.softkeys) {
      if (mode === "switch") buttons.get(name).ariaChecked = String(status);
    }
  }

  const load = latestOnly(() => get("api/panel"), show);
  await load();
  put(
    page,
    h(
      "div",
      { class: "heading" },
      h("h1", {}, "Panel"),
      h("span", { class: "muted" }, whyNot("operator")),
    ),
    h(
      "div",
      { class: "panel" },
      h(
        "section",
        { class: "relay" },
        display.element,
        h("div", { class: "keys" }, cursorKeys, functionKeys),
      ),
      softkeys,
    ),
    hint,
  );
  scope.every(REFRESH_MS, load);
}

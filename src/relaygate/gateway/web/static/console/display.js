// The panel's display: one message or form at a time, and the editor of a field.

import { h, put, setText } from "../open/dom.js";
import { errorText, iconButton, whyNot } from "./widgets.js";

/** A line is a list of `{text, field}`. Alarms come first, then forms, then pages of parameters. */
function screensOf({ name, time, messages, forms }) {
  const ofMessage = (message) => ({
    id: `message/${message.name}`,
    title: message.name,
    note: message.is_page ? "" : `priority ${message.priority}`,
    isAlarm: !message.is_page,
    message,
    lines: [message.parts],
  });
  const ofForm = (form) => ({
    id: `form/${form.name}`,
    title: form.title,
    lines: form.rows.map(({ label, text, field }) => [
      { text: label },
      ...(field ? [{ text: `${text} ${field.unit}`.trim(), field }] : []),
    ]),
  });
  const screens = [
    ...messages.filter((message) => !message.is_page).map(ofMessage),
    ...forms.map(ofForm),
    ...messages.filter((message) => message.is_page).map(ofMessage),
  ];
  const atRest = {
    id: "rest",
    title: name,
    lines: [[{ text: time.slice(0, 10) }, { text: time.slice(11, 19) }]],
  };
  return screens.length ? screens : [atRest];
}

function choicesOf(field) {
  if (field.choices.length || field.type !== "bool") return field.choices;
  return [
    { value: false, text: "off" },
    { value: true, text: "on" },
  ];
}

export class Display {
  #title = h("strong", {});
  #note = h("span", {});
  #lines = h("div", { class: "lines" });
  #position = h("span", { class: "position" });
  #editor = h("div", { class: "editor" });
  #ok = h("button", { hidden: true }, "Acknowledge");
  #screens = [];
  #current = null;
  #shape = null;
  #texts = [];
  #lastCall = null;

  /** `enter(field, value)` and `acknowledge(message)` go to the gateway. */
  constructor(enter, acknowledge) {
    this.enter = enter;
    this.#ok.addEventListener("click", () => acknowledge(this.#current.message));
    this.element = h(
      "div",
      { class: "stack" },
      h(
        "div",
        { class: "display" },
        h("div", { class: "heading" }, this.#title, this.#note),
        this.#lines,
      ),
      this.#editor,
      h(
        "div",
        { class: "row" },
        iconButton("left", "Previous screen", () => this.#step(-1)),
        this.#position,
        iconButton("right", "Next screen", () => this.#step(1)),
        this.#ok,
      ),
    );
  }

  /** It turns to a form that the program calls, and to an alarm that takes the lead. */
  show(view) {
    const before = this.#screens;
    this.#screens = screensOf(view);
    const find = (id) => this.#screens.find((screen) => screen.id === id);
    const leader = this.#screens[0].isAlarm ? this.#screens[0] : null;
    const isNewLeader = leader && !before.some((screen) => screen.id === leader.id);
    const isNewCall = view.call && view.call.time !== this.#lastCall;
    this.#lastCall = view.call?.time;
    const called = isNewCall && find(`form/${view.call.form}`);
    this.#turnTo((isNewLeader && leader) || called || find(this.#current?.id) || this.#screens[0]);
  }

  #step(by) {
    put(this.#editor);
    this.#turnTo(
      this.#screens.at((this.#screens.indexOf(this.#current) + by) % this.#screens.length),
    );
  }

  #turnTo(screen) {
    this.#current = screen;
    const canEdit = (field) => Boolean(field?.is_editable) && !whyNot("operator");
    // Only the texts are replaced while the shape stays, so that a click is never lost.
    const shape = JSON.stringify([
      screen.id,
      screen.lines.map((line) => line.map(({ field }) => [field?.id, canEdit(field)])),
    ]);
    if (shape !== this.#shape) {
      this.#shape = shape;
      this.#texts = screen.lines.map((line, row) =>
        line.map(({ field }, place) =>
          canEdit(field)
            ? h("button", {
                class: "field",
                title: `Change ${field.point}`,
                onclick: () => this.#edit(row, place),
              })
            : h("span", {}),
        ),
      );
      put(
        this.#lines,
        this.#texts.map((line) => h("p", { class: screen.message ? "message" : "form-row" }, line)),
      );
    }
    screen.lines.forEach((line, row) =>
      line.forEach(({ text }, place) => setText(this.#texts[row][place], text)),
    );
    setText(this.#title, screen.title);
    setText(this.#note, screen.note ?? "");
    setText(this.#position, `${this.#screens.indexOf(screen) + 1} of ${this.#screens.length}`);
    this.#lines.parentElement.classList.toggle("alarming", Boolean(screen.isAlarm));
    this.#ok.hidden = !screen.message?.needs_ack;
    this.#ok.disabled = !screen.message?.can_ack || Boolean(whyNot("operator"));
    this.#ok.title = screen.message?.can_ack ? "" : "Its cause is still there";
  }

  #edit(row, place) {
    const line = this.#current.lines[row];
    const { field } = line[place];
    const choices = choicesOf(field);
    const input = choices.length
      ? h(
          "select",
          {},
          choices.map(({ value, text }) =>
            h("option", { value: String(value), selected: value === field.value }, text),
          ),
        )
      : h("input", {
          value: String(field.value ?? ""),
          autocomplete: "off",
          required: field.type !== "text",
        });
    const hasRange = !choices.length && field.minimum !== null && field.maximum !== null;
    const hint = hasRange
      ? `${field.minimum} to ${field.maximum} ${field.unit}`.trim()
      : field.unit;
    const refusal = h("p", { class: "notice bad", role: "alert", hidden: true });
    const onsubmit = async (event) => {
      event.preventDefault();
      try {
        await this.enter(field, input.value);
        put(this.#editor);
      } catch (error) {
        put(refusal, `Refused: ${errorText(error)}`).hidden = false;
      }
    };
    const label = (this.#current.message ? "" : line[0].text) || field.point;
    put(
      this.#editor,
      h(
        "form",
        { class: "card stack", onsubmit },
        h(
          "div",
          { class: "row" },
          h("label", {}, hint ? `${label} (${hint})` : label, input),
          h("button", { class: "primary" }, "OK"),
          h("button", { type: "button", onclick: () => put(this.#editor) }, "Cancel"),
        ),
        refusal,
      ),
    );
    input.focus();
    input.select?.();
  }
}

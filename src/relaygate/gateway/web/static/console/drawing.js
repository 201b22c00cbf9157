// Draws a laid-out sheet as SVG, and keeps it in step with the values.

import { setText, svg } from "../open/dom.js";
import { clipped, duration, valueText } from "./format.js";
import { HEAD, ROW, TAG_GAP, tagOf } from "./layout.js";

/** In `length` characters: without its unit if need be, but never with digits missing unmarked. */
function shortValue({ value, quality }, { unit }, length) {
  const mark = quality === "bad" ? "?" : "";
  if (typeof value !== "number") return clipped(valueText(value), length - mark.length) + mark;
  const forms =
    unit === "ms" && value >= 1000
      ? [valueText(value, unit), duration(value), duration(value).split(" ", 2).join(" ") + "…"]
      : [
          valueText(value, unit),
          valueText(Number(value.toFixed(1)), unit),
          valueText(value),
          String(Math.round(value)),
        ];
  return (
    (forms.find((form) => form.length + mark.length <= length) ?? value.toExponential(1)) + mark
  );
}

export class Drawing {
  /** By a point's name, what to do with its readings. */
  followers = new Map();
  /** By a node's name. */
  nodes = new Map();

  constructor(layout, openNode, openTag) {
    this.openNode = openNode;
    this.openTag = openTag;
    this.element = svg(
      "svg",
      { viewBox: `0 0 ${layout.width} ${layout.height}`, class: "sheet" },
      layout.networks.map((network) =>
        svg(
          "g",
          { transform: `translate(${network.x} ${network.y})` },
          network.wires.map((wire) => this.#wire(wire)),
          network.boxes.map((box) => this.#box(box)),
        ),
      ),
    );
    this.element.addEventListener("pointerover", ({ target }) =>
      this.#relate(target.closest(".tag, .node")),
    );
  }

  show(name, reading) {
    for (const follow of this.followers.get(name)) follow(reading);
  }

  /** Marks all that stands for the same point, because no wire leads the eye to a tag. */
  #relate(pointedAt) {
    for (const shape of this.element.querySelectorAll(".tag, .node")) {
      shape.classList.toggle(
        "related",
        shape !== pointedAt && shape.dataset.point === pointedAt?.dataset.point,
      );
    }
  }

  #follow({ name }, follower) {
    this.followers.set(name, [...(this.followers.get(name) ?? []), follower]);
  }

  #lit(element, point, readsQuality = false) {
    element.dataset.point = point.name;
    element.classList.toggle("analog", point.type !== "bool" && !readsQuality);
    this.#follow(point, ({ value, quality, forced }) => {
      element.classList.toggle("lit", readsQuality ? quality === "good" : value === true);
      element.classList.toggle("stale", quality !== "good" && !readsQuality);
      element.classList.toggle("held", forced);
    });
    return element;
  }

  /** Without a place, it continues the text that it is put into. */
  #value(point, x, y, length) {
    const text = svg(x === null ? "tspan" : "text", { x, y, class: "figure end" });
    this.#follow(point, (reading) => setText(text, shortValue(reading, point, length)));
    return this.#lit(text, point);
  }

  #clickable(attributes, open, ...children) {
    const onkeydown = (event) => event.key === "Enter" && open();
    return svg(
      "g",
      { ...attributes, tabindex: 0, role: "button", onclick: open, onkeydown },
      children,
    );
  }

  #wire({ point, path, joints }) {
    const dots = joints.map(([cx, cy]) => svg("circle", { cx, cy, r: 3.2 }));
    const title = svg("title", {}, point.name);
    return this.#lit(svg("g", { class: "wire" }, title, svg("path", { d: path }), dots), point);
  }

  #tag(input, y) {
    const { text, isDigital, width } = tagOf(input);
    const left = -TAG_GAP - width;
    const tag = this.#clickable(
      { class: "tag" },
      () => this.openTag(input.point.name),
      svg("title", {}, input.point.name),
      svg("path", { d: `M${-TAG_GAP} ${y}H0` }),
      svg("rect", { x: left, y: y - 8.5, width, height: 17, rx: 8.5 }),
      svg("text", { x: left + 8, y }, text),
      !isDigital && this.#value(input.point, -TAG_GAP - 8, y, 7),
    );
    return this.#lit(tag, input.point, input.reads_quality);
  }

  #inputMarks({ negated, delayed }, y) {
    return [
      negated && svg("circle", { class: "inversion", cx: -4.5, cy: y, r: 4 }),
      delayed &&
        svg(
          "path",
          { class: "delay", d: `M0 ${y - 5}l6 5-6 5z` },
          svg("title", {}, "Read one cycle late"),
        ),
    ];
  }

  #block({ node, pins, width, height }) {
    const longestInput = Math.max(
      0,
      ...node.inputs.map((input) => (input.constant ? 0 : input.pin.length)),
    );
    const room = 20 - Math.min(longestInput, 6);
    const input = (pin) => {
      const y = pins.get(pin);
      const label = svg("text", { x: 9, y, class: "pin" }, clipped(pin.pin, pin.constant ? 11 : 6));
      if (!pin.constant) return label;
      const fixed = svg(
        "text",
        { x: width - 9, y, class: "constant end" },
        clipped(pin.constant, 9),
      );
      return [label, pin.point ? this.#value(pin.point, width - 9, y, 9) : fixed];
    };
    const output = (pin) => {
      // With no label of its own, the value would be read as that of the input beside it.
      const [y, name] = [pins.get(pin), clipped(pin.pin || (node.inputs.length ? "out" : ""), 8)];
      const value = this.#value(pin.point, null, null, room - name.length - 1);
      const label = svg("tspan", { class: "pin" }, name && `${name} `);
      const figure = svg("text", { x: width - 9, y, class: "end" }, label, value);
      return [
        figure,
        this.#lit(svg("circle", { class: "terminal", cx: width, cy: y, r: 3.5 }), pin.point),
      ];
    };
    return [
      svg("rect", { class: "body", width, height, rx: 7 }),
      svg("path", {
        class: "head",
        d: `M1 ${HEAD - 2}V7a6 6 0 0 1 6-6H${width - 7}a6 6 0 0 1 6 6V${HEAD - 2}z`,
      }),
      svg("text", { x: 9, y: 13, class: "title" }, clipped(node.name, node.label ? 13 : 18)),
      svg("text", { x: width - 9, y: 13, class: "kind end" }, node.label),
      svg(
        "text",
        { x: 9, y: 27, class: "kind" },
        clipped(node.formula ? `= ${node.formula}` : node.type, 23),
      ),
      node.inputs.map(input),
      node.outputs.map(output),
      node.hidden_pins > 0 &&
        svg(
          "text",
          { x: 9, y: height - 4 - ROW / 2, class: "kind" },
          `and ${node.hidden_pins} more`,
        ),
    ];
  }

  #point({ node, width, height }) {
    const note = node.label || (node.type === "point" ? "" : "device");
    return [
      svg("rect", { class: "body", width, height, rx: 14 }),
      svg("text", { x: 13, y: 14, class: "title" }, clipped(node.name, 15)),
      svg("text", { x: 13, y: 31, class: "kind" }, note),
      this.#value(node.outputs[0].point, width - 13, 31, 15 - note.length),
    ];
  }

  #box(box) {
    const { node, pins } = box;
    const flag = svg("text", { x: box.width, y: -7, class: "flag end" }, "FORCED");
    const shape = this.#clickable(
      { class: `node ${node.kind}`, "data-node": node.name },
      () => this.openNode(node),
      svg("title", {}, [node.name, node.description].filter(Boolean).join(": ")),
      node.kind === "block" ? this.#block(box) : this.#point(box),
      flag,
    );
    this.nodes.set(node.name, this.#lit(shape, node.outputs[0].point));
    return svg(
      "g",
      { transform: `translate(${box.x} ${box.y})` },
      box.tagged.map((input) => this.#tag(input, pins.get(input))),
      shape,
      node.inputs.map((input) => !input.constant && this.#inputMarks(input, pins.get(input))),
    );
  }
}

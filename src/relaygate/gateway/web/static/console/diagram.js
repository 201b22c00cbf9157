import { get } from "../open/api.js";
import { h, put } from "../open/dom.js";
import { openDrawer } from "./drawer.js";
import { Drawing } from "./drawing.js";
import { layOut } from "./layout.js";
import { openPoint, pointButton } from "./point.js";
import { Viewport } from "./viewport.js";
import { empty, errorText, iconButton, link, pointPicker, readout } from "./widgets.js";

const ZOOM_STEP = 1.25;
const LEGEND = [
  ["lit", "on"],
  ["", "off"],
  ["analog", "number"],
  ["stale", "bad"],
  ["held", "forced"],
];

function go(query) {
  location.hash = link("diagram", query);
}

function openBlock(node) {
  const values = [];
  const pinRow = (pin) => {
    const value = pin.point && readout(pin.point);
    if (value) values.push([pin.point.name, value]);
    const prefix = (pin.negated ? "not " : "") + (pin.delayed ? "previous " : "");
    return h(
      "div",
      { class: "pin-row" },
      h(
        "span",
        {},
        pin.pin && h("code", {}, pin.pin),
        prefix,
        pin.point && pointButton(pin.point.name),
        pin.reads_quality && ".good",
      ),
      value || h("span", { class: "value" }, pin.constant),
      pin.meaning && h("small", { class: "muted" }, pin.meaning.replaceAll("`", "")),
    );
  };
  const fault = h("p", { class: "notice bad", hidden: true });
  const scope = openDrawer(
    node.name,
    [node.type, node.label].filter(Boolean).join(" · "),
    node.description && h("p", {}, node.description),
    h("p", { class: "muted" }, node.summary.replaceAll("`", "")),
    node.formula && h("pre", {}, node.formula),
    node.settings.length > 0 && h("pre", {}, node.settings.join("\n")),
    fault,
    node.inputs.length > 0 && h("section", {}, h("h3", {}, "Inputs"), node.inputs.map(pinRow)),
    h("section", {}, h("h3", {}, "Outputs"), node.outputs.map(pinRow)),
    h(
      "div",
      { class: "row" },
      h("a", { class: "button", href: link("diagram", { trace: node.name }) }, "Trace"),
      h(
        "a",
        { class: "button", href: link("diagram", { find: node.name }) },
        `Show on sheet ${node.sheet}`,
      ),
    ),
  );

  async function showFault(isBad) {
    const { nodes } = isBad ? await get("api/diagram", { find: node.name }) : { nodes: [] };
    const reason = nodes.find(({ name }) => name === node.name)?.fault;
    put(fault, `It has failed: ${reason}`).hidden = !reason;
  }

  let quality = "good";
  scope.watch(
    values.map(([name]) => name),
    (name, reading) => {
      for (const [own, value] of values) if (own === name) value.show(reading);
      if (name === node.name && quality !== (quality = reading.quality))
        showFault(quality === "bad");
    },
  );
}

function sheetControls({ sheet, sheets }, traced) {
  if (sheet === null) {
    return [
      h("span", { class: "muted" }, "Trace of ", h("strong", {}, traced)),
      h("a", { class: "button", href: link("diagram", { find: traced }) }, "Show its sheet"),
    ];
  }
  if (sheets < 2) return null;
  const earlier = iconButton("left", "Previous sheet", () => go({ sheet: sheet - 1 }));
  const later = iconButton("right", "Next sheet", () => go({ sheet: sheet + 1 }));
  earlier.disabled = sheet === 1;
  later.disabled = sheet === sheets;
  const number = h("input", {
    type: "number",
    min: 1,
    max: sheets,
    value: sheet,
    required: true,
    "aria-label": "Sheet",
    onchange: () => number.reportValidity() && go({ sheet: number.value }),
  });
  return [
    h("span", { class: "muted" }, "Sheet"),
    number,
    h("span", { class: "muted" }, `of ${sheets}`),
    earlier,
    later,
  ];
}

export async function diagramPage(page, query, scope) {
  const viewport = new Viewport();
  const controls = h("div", { class: "row" });
  const wanted = Object.fromEntries(["sheet", "find", "trace"].map((key) => [key, query.get(key)]));
  let sheetScope = scope.inner();

  function draw(diagram) {
    const layout = layOut(diagram.nodes, viewport.element.clientWidth);
    const openNode = (node) => (node.kind === "block" ? openBlock(node) : openPoint(node.name));
    const drawing = new Drawing(layout, openNode, openPoint);
    viewport.show(drawing.element, layout);
    sheetScope.watch(drawing.followers.keys(), (name, reading) => drawing.show(name, reading));
    const focus = diagram.focus.map((name) => drawing.nodes.get(name)).filter(Boolean);
    for (const node of focus) node.classList.add("focus");
    focus[0]?.scrollIntoView({ block: "center", inline: "center" });
  }

  async function load() {
    sheetScope.end();
    const own = (sheetScope = scope.inner());
    let diagram;
    try {
      diagram = await get("api/diagram", wanted);
    } catch (error) {
      return put(
        viewport.element,
        empty(
          "Nothing to draw",
          h("p", {}, errorText(error)),
          h("a", { class: "button", href: link("diagram") }, "Show the first sheet"),
        ),
      );
    }
    if (own.signal.aborted) return;
    put(controls, sheetControls(diagram, wanted.trace));
    if (diagram.nodes.length) draw(diagram);
    else
      put(
        viewport.element,
        empty("This site has no program", h("p", {}, "Its blocks would be drawn here.")),
      );
  }

  put(
    page,
    h(
      "div",
      { class: "toolbar" },
      h("h1", {}, "Diagram"),
      pointPicker("Find a block or a point", (find) => go({ find })),
      controls,
    ),
    h(
      "section",
      { class: "card canvas" },
      viewport.element,
      h(
        "footer",
        {},
        h(
          "div",
          { class: "key" },
          LEGEND.map(([kind, text]) => h("span", {}, h("i", { class: kind }), text)),
        ),
        iconButton("minus", "Zoom out", () => viewport.zoom(1 / ZOOM_STEP)),
        iconButton("plus", "Zoom in", () => viewport.zoom(ZOOM_STEP)),
        iconButton("fit", "Fit the sheet", () => viewport.fit()),
      ),
    ),
  );
  scope.on("reload", load);
  await load();
}

// Places the nodes of a sheet in columns, and routes the wires between them at right angles.

import { networksOf } from "./networks.js";

export const HEAD = 38;
export const ROW = 20;
export const TAG_GAP = 14;
const BLOCK_WIDTH = 156;
const POINT_WIDTH = 132;
const POINT_HEIGHT = 44;
const CHARACTER = 6.7;
const TAG_CHARACTERS = 22;
const TRACK = 10;
const SPACING = 18;
const NETWORK_GAP = 40;
const MARGIN = 28;
const SWEEPS = 6;

/** A digital value shows as the tag's colour. Any other needs room. */
export function tagOf(input) {
  const whole = input.point.name + (input.reads_quality ? ".good" : "");
  const text = whole.length > TAG_CHARACTERS ? `…${whole.slice(1 - TAG_CHARACTERS)}` : whole;
  const isDigital = input.reads_quality || input.point.type === "bool";
  return {
    text,
    isDigital,
    width: Math.ceil((text.length + (isDigital ? 0 : 8)) * CHARACTER) + 16,
  };
}

/** Gives a box its size, and `pins`: the height of each input and output within it. */
function measure(box) {
  const { kind, inputs, outputs, hidden_pins } = box.node;
  const isBlock = kind === "block";
  const connected = inputs.filter((input) => !input.constant);
  const constants = inputs.filter((input) => input.constant);
  const pinRows = Math.max(connected.length, outputs.length);
  const at = (first) => (pin, row) => [
    pin,
    isBlock ? HEAD + (first + row + 0.5) * ROW : POINT_HEIGHT / 2,
  ];
  box.pins = new Map([
    ...connected.map(at(0)),
    ...outputs.map(at(0)),
    ...constants.map(at(pinRows)),
  ]);
  box.width = isBlock ? BLOCK_WIDTH : POINT_WIDTH;
  box.height = isBlock
    ? HEAD + (pinRows + constants.length + Boolean(hidden_pins)) * ROW + 4
    : POINT_HEIGHT;
  box.tagged = connected.filter((input) => !box.entering.some((wire) => wire.input === input));
  box.tagRoom = Math.max(0, ...box.tagged.map((input) => tagOf(input).width + TAG_GAP));
}

/** A wire that passes a column takes a place in it, which all wires of its point share. */
function buildColumns(boxes) {
  const columns = [];
  const hops = [];
  const passes = new Map();
  const add = (item) => (columns[item.column] ??= []).push(item);
  boxes.forEach(add);
  for (const wire of boxes.flatMap((box) => box.leaving)) {
    const point = wire.output.point;
    let from = { item: wire.from, at: wire.from.pins.get(wire.output) };
    for (let column = wire.from.column + 1; column < wire.to.column; column++) {
      const key = `${column} ${point.name}`;
      if (!passes.has(key)) {
        passes.set(key, { item: { column, width: 0, height: 0, tagRoom: 0 }, at: 0 });
        add(passes.get(key).item);
        hops.push({ point, from, to: passes.get(key) });
      }
      from = passes.get(key);
    }
    hops.push({ point, from, to: { item: wire.to, at: wire.to.pins.get(wire.input) } });
  }
  return { columns: columns.filter(Boolean), hops };
}

/** Unlike a mean, it leaves at least one wire straight. */
function median(heights) {
  return heights.sort((a, b) => a - b)[(heights.length - 1) >> 1];
}

/** Each item as near to its `wish` as it can be. Those that collide move as one. */
function pack(column) {
  const top = (cluster) => median(cluster.map(([item, own]) => item.wish - own));
  const clusters = [];
  let offset = 0;
  for (const item of column) {
    let cluster = [[item, offset]];
    while (clusters.length && top(clusters.at(-1)) > top(cluster)) {
      cluster = [...clusters.pop(), ...cluster];
    }
    clusters.push(cluster);
    offset += item.height + SPACING;
  }
  for (const cluster of clusters) {
    for (const [item, own] of cluster) item.y = top(cluster) + own;
  }
}

/** Sweeps to and fro, moving each item to where its wires would be straight. */
function arrange(columns, hops) {
  for (const column of columns) {
    for (const item of column) item.wish = 0;
    pack(column);
  }
  for (let sweep = 0; sweep <= SWEEPS; sweep++) {
    const [own, other] = sweep % 2 ? ["from", "to"] : ["to", "from"];
    for (const column of sweep % 2 ? columns.toReversed() : columns) {
      for (const item of column) {
        const wishes = hops
          .filter((hop) => hop[own].item === item)
          .map((hop) => hop[other].item.y + hop[other].at - hop[own].at);
        item.wish = median(wishes) ?? item.y;
      }
      pack(column.sort((a, b) => a.wish + a.height / 2 - (b.wish + b.height / 2)));
    }
  }
}

const heightOf = ({ item, at }) => item.y + at;

/** The wires that leave a column, in the order of their upright tracks. */
function bundles(column, hops) {
  const leaving = hops.filter((hop) => column.includes(hop.from.item));
  const found = [...Map.groupBy(leaving, (hop) => hop.point.name).values()].map((own) => {
    const [y, ends] = [heightOf(own[0].from), own.map((hop) => heightOf(hop.to))];
    return { point: own[0].point, from: own[0].from, hops: own, y, ends, falls: ends[0] > y };
  });
  const waiting = found.sort((a, b) => a.falls - b.falls || (a.falls ? b.y - a.y : a.y - b.y));
  const ordered = [];
  while (waiting.length) {
    // A wire must have left a height before another one arrives at it, or the two look joined.
    const isFree = (one) => !waiting.some((other) => other !== one && one.ends.includes(other.y));
    ordered.push(...waiting.splice(Math.max(0, waiting.findIndex(isFree)), 1));
  }
  return ordered;
}

function route({ point, from, hops, y, ends, track }) {
  const [top, bottom] = [Math.min(y, ...ends), Math.max(y, ...ends)];
  const branches = hops.map((hop) => `M${track} ${heightOf(hop.to)}H${hop.to.item.x}`);
  const path = `M${from.item.x + from.item.width} ${y}H${track}M${track} ${top}V${bottom}${branches.join("")}`;
  const arms = (at) => (at === y) + ends.includes(at) + (at > top) + (at < bottom);
  const joints = [...new Set([y, ...ends])].filter((at) => arms(at) > 2).map((at) => [track, at]);
  return { point, path, joints };
}

function layOutNetwork(boxes) {
  boxes.forEach(measure);
  const { columns, hops } = buildColumns(boxes);
  arrange(columns, hops);
  const items = columns.flat();
  const top = Math.min(...items.map((item) => item.y));
  for (const item of items) item.y -= top;
  const wires = [];
  let x = 0;
  for (const column of columns) {
    x += Math.max(...column.map((item) => item.tagRoom));
    for (const item of column) item.x = x;
    x += Math.max(...column.map((item) => item.width));
    const leaving = bundles(column, hops);
    if (leaving.length) x += TRACK;
    for (const bundle of leaving) {
      if (bundle.ends.some((end) => end !== bundle.y)) x += TRACK;
      wires.push({ ...bundle, track: x });
    }
    if (leaving.length) x += 2 * TRACK;
  }
  const height = Math.max(...items.map((item) => item.y + item.height));
  return { boxes, wires: wires.map(route), width: x, height };
}

/** The networks of a sheet, put in rows for a window of that width. */
export function layOut(nodes, roomWidth) {
  const maxColumns = Math.min(8, Math.max(2, Math.round(roomWidth / 250)));
  const networks = networksOf(nodes, maxColumns).map(layOutNetwork);
  const limit = Math.max(roomWidth - 2 * MARGIN, ...networks.map((network) => network.width));
  let [x, y, width, height] = [0, 0, 0, 0];
  for (const network of networks) {
    if (x + network.width > limit) [x, y] = [0, height + NETWORK_GAP];
    Object.assign(network, { x: x + MARGIN, y: y + MARGIN });
    width = Math.max(width, x + network.width);
    height = Math.max(height, y + network.height);
    x += network.width + NETWORK_GAP;
  }
  return { networks, width: width + 2 * MARGIN, height: height + 2 * MARGIN };
}

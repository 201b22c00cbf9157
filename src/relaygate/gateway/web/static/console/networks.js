// Decides which connections are drawn as wires, and in which column each node stands.
// Any other input gets a tag with its point's name, as on a paper drawing.

function reaches(from, to, seen = new Set()) {
  if (from === to) return true;
  if (seen.has(from)) return false;
  seen.add(from);
  return from.leaving.some((wire) => reaches(wire.to, to, seen));
}

function connect(boxes, candidates) {
  for (const box of boxes) Object.assign(box, { entering: [], leaving: [] });
  for (const wire of candidates) {
    if (reaches(wire.to, wire.from)) continue;
    wire.from.leaving.push(wire);
    wire.to.entering.push(wire);
  }
}

function assignColumns(boxes) {
  const ordered = new Set();
  const visit = (box) => {
    if (ordered.has(box)) return;
    for (const wire of box.entering) visit(wire.from);
    box.column = Math.max(-1, ...box.entering.map((wire) => wire.from.column)) + 1;
    ordered.add(box);
  };
  boxes.forEach(visit);
  for (const box of [...ordered].reverse()) {
    // Where that shortens more wires than it lengthens, a node moves up to what it feeds.
    if (box.leaving.length > box.entering.length) {
      box.column = Math.min(...box.leaving.map((wire) => wire.to.column)) - 1;
    }
  }
}

function groups(boxes) {
  const seen = new Set();
  const collect = (box) => {
    if (seen.has(box)) return [];
    seen.add(box);
    const neighbours = [
      ...box.entering.map((wire) => wire.from),
      ...box.leaving.map((wire) => wire.to),
    ];
    return [box, ...neighbours.flatMap(collect)];
  };
  return boxes.map(collect).filter((group) => group.length);
}

/** Groups of `{node, column, entering, leaving}`, none more than `maxColumns` wide. */
export function networksOf(nodes, maxColumns) {
  const boxes = nodes.map((node) => ({ node }));
  const sources = new Map(
    boxes.flatMap((from) =>
      from.node.outputs.map((output) => [output.point.name, { from, output }]),
    ),
  );
  const candidates = boxes.flatMap((to) =>
    to.node.inputs
      .filter((input) => !input.constant && !input.reads_quality && sources.has(input.point?.name))
      .map((input) => ({ ...sources.get(input.point.name), to, input })),
  );
  // Every loop has a read that is a cycle late, and that is where it is cut.
  connect(
    boxes,
    candidates.sort((a, b) => a.input.delayed - b.input.delayed),
  );
  assignColumns(boxes);
  const bands = new Map();
  for (const group of groups(boxes)) {
    const columns = Math.max(...group.map((box) => box.column)) + 1;
    const width = Math.ceil(columns / Math.ceil(columns / maxColumns));
    for (const box of group) bands.set(box, Math.floor(box.column / width));
  }
  const reading = groups(boxes).flatMap((group) => group.sort((a, b) => a.column - b.column));
  const wires = boxes.flatMap((box) => box.leaving);
  connect(
    boxes,
    wires.filter((wire) => bands.get(wire.from) === bands.get(wire.to)),
  );
  assignColumns(boxes);
  return groups(reading);
}

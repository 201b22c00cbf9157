"""Writes the block reference, its timing diagrams and the instruction set: `make docs`."""

from pathlib import Path

from docs.instruction_set import instruction_set
from relaygate.adapters.registry import full_catalog
from relaygate.block_runtime.catalog import HARDWARE_ONLY
from relaygate.config.document import Document
from relaygate.config.problems import Report
from relaygate.gateway.block_reference import describe, notes, rows
from relaygate.gateway.scenarios.plot import Plot
from relaygate.gateway.scenarios.runner import Runner
from relaygate.gateway.scenarios.scenario import ScenarioSettings, load_scenario, prepare
from relaygate.gateway.site import build_site

DOCS = Path(__file__).parent
GENERATED = "<!-- Generated from the blocks' declarations by `make docs`. -->"
INTRODUCTION = """\
`relaygate blocks TYPE` prints the same as these pages. [The site file](site-file.md#blocks) tells
how blocks are wired, and the keys that all of them take. A key that is marked *fixed* is read when
the site is loaded; any other takes a constant or a point."""


def diagram(block_type, example):
    pins = {pin: row for pin, row in example.items() if pin != "keys"}
    wiring = ", ".join(f"{pin}: {pin}" for pin in pins)
    points = ", ".join(f"{pin}: {{type: bool}}" for pin in pins)
    entry = f"type: {block_type}, {wiring}, {example['keys']}"
    text = f"points: {{{points}}}\nblocks: {{out: {{{entry}}}}}"
    steps = [
        {"set": dict(zip(pins, column, strict=True)), "run": "1s"}
        for column in zip(*pins.values(), strict=True)
    ]
    document = Document(text, Path("site.yaml"), Report())
    settings = ScenarioSettings(site="", watch=[*pins, "out"], steps=steps)
    return plotted(prepare(settings, document.place, lambda: build_site(document)))


def plotted(scenario):
    plot = Plot(scenario.watched, scenario.length_ms)
    Runner(scenario, [plot]).run()
    return plot.svg()


def section(entry, example):
    lines = [f"## {entry['type']}", "", entry["description"], ""]
    if example:
        lines += [f"![With {example['keys']}](../timing/{entry['type']}.svg)", ""]
        lines += [f"Drawn by the simulator with `{example['keys']}`.", ""]
    lines += ["| Key | Takes | Default | Meaning |", "|---|---|---|---|"]
    for name, *cells in rows(entry):
        lines.append(
            f"| `{name}` | " + " | ".join(cell.replace("|", "\\|") for cell in cells) + " |"
        )
    return [*lines, "", notes(entry), ""]


def pages():
    """Path -> content."""
    examples = Document.read(DOCS / "timing/examples.yaml", Report()).root
    result = {DOCS / f"timing/{name}.svg": diagram(name, e) for name, e in examples.items()}
    room = load_scenario(DOCS.parent / "examples/heated-room/scenario.yaml")
    result[DOCS / "timing/heated-room.svg"] = plotted(room)
    families = {}
    for entry in map(describe, full_catalog().all()):
        families.setdefault(entry["family"], []).append(entry)
    index = [GENERATED, "# Blocks", "", INTRODUCTION, "", "| Family | Types |", "|---|---|"]
    for family, entries in families.items():
        page = f"blocks/{family.lower().replace(' ', '-')}.md"
        links = (f"[`{entry['type']}`]({page}#{entry['type']})" for entry in entries)
        index.append(f"| [{family}]({page}) | {' '.join(links)} |")
        sections = [line for e in entries for line in section(e, examples.get(e["type"]))]
        result[DOCS / page] = "\n".join([GENERATED, f"# {family}", "", *sections])
    index += ["", "These are left out, because they are the hardware itself:", ""]
    index += [f"- `{name}`: {reason}." for name, reason in HARDWARE_ONLY.items()]
    result[DOCS / "instruction-set.md"] = instruction_set()
    return {**result, DOCS / "blocks.md": "\n".join([*index, ""])}


if __name__ == "__main__":
    for path, content in pages().items():
        path.parent.mkdir(exist_ok=True)
        path.write_text(content, encoding="utf-8")

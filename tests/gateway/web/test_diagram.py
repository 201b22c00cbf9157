from relaygate.gateway.web.sheets import SHEET_SIZE
from tests.support.web import SITE


def chain(prefix, length):
    sources = ["F1", *(f"{prefix}{n}" for n in range(length - 1))]
    return "".join(f"  {prefix}{n}: {{type: not, in: {one}}}\n" for n, one in enumerate(sources))


def names(diagram):
    return [node["name"] for node in diagram["nodes"]]


async def test_a_node_tells_what_feeds_each_pin(unstarted):
    site = f"""{SITE}\
  gate: {{type: and, in: [pump, not fault, level.good], number: 5}}
  wait: {{type: on_delay, trg: gate, t: 90s, writable: [t]}}
  half: {{type: expression, expression: level / 0}}
modbus:
  devices:
    io:
      url: tcp://127.0.0.1:SPARE_PORT
      points: {{relay: {{table: coil, address: 0, from: not wait}}}}
"""
    diagram = await (await unstarted.start(site)).client("viewer").get("/api/diagram")
    nodes = {node["name"]: node for node in diagram["nodes"]}

    def pins(name):
        flags = ("negated", "delayed", "reads_quality")
        return [
            (pin["pin"], (pin["point"] or {}).get("name"), pin["constant"], *filter(pin.get, flags))
            for pin in nodes[name]["inputs"]
        ]

    assert pins("high") == [("ax", "level", None), ("on", "start_at", None), ("off", None, "600")]
    assert pins("gate") == [
        ("in1", "pump", None, "delayed"),
        ("in2", "fault", None, "negated"),
        ("in3", "level", None, "reads_quality"),
    ]
    assert pins("wait") == [("trg", "gate", None), ("t", "wait.t", "1min30s")]
    assert pins("io.relay") == [("", "wait", None, "negated")]
    assert (nodes["gate"]["label"], nodes["pump"]["label"]) == ("B005", "Q1")
    assert nodes["half"]["formula"] == "level / 0"
    assert "division by zero" in nodes["half"]["fault"]


async def test_a_large_program_is_on_sheets_that_cut_only_what_is_too_long(unstarted):
    site = "blocks:\n" + chain("a", 30) + chain("b", 30) + chain("d", 100)
    viewer = (await unstarted.start(site)).client("viewer")
    count = (await viewer.get("/api/diagram"))["sheets"]
    sheets = [names(await viewer.get("/api/diagram", sheet=n + 1)) for n in range(count)]
    assert [(sheet[0], len(sheet)) for sheet in sheets] == [
        ("a0", 30),
        ("b0", 30),
        ("d0", SHEET_SIZE),
        ("d40", SHEET_SIZE),
        ("d80", 20),
    ]
    found = await viewer.get("/api/diagram", find="d41")
    assert (found["sheet"], found["focus"]) == (4, ["d41"])
    traced = names(await viewer.get("/api/diagram", trace="d41"))
    assert len(traced) == SHEET_SIZE
    assert {"d30", "d41", "d50"} < set(traced)
    assert (await viewer.get("/api/diagram", trace="F1"))["focus"] == ["a0", "b0", "d0"]
    for query in ("sheet=6", "find=F2", "trace=nothing"):
        assert (await viewer.ask("GET", f"/api/diagram?{query}")).status == 404


async def test_a_loop_with_no_end_is_drawn_too(unstarted):
    site = "blocks: {a: {type: not, in: previous b}, b: {type: not, in: a}}"
    viewer = (await unstarted.start(site)).client("viewer")
    assert names(await viewer.get("/api/diagram", trace="a")) == ["a", "b"]


async def test_an_instruction_lists_components_are_wired_to_their_readers(unstarted):
    (unstarted.folder / "copy.il").write_text("LD X0\nOUT Y0\n")
    site = """
    blocks: {plc: {type: instruction_list, file: copy.il}}
    points: {plc.X0: {from: I1}, Q1: {from: plc.Y0}}
    """
    viewer = (await unstarted.start(site)).client("viewer")
    diagram = await viewer.get("/api/diagram", trace="Q1")
    assert names(diagram) == ["plc.X0", "plc", "Q1"]
    assert diagram["nodes"][1]["outputs"][-1]["pin"] == "Y0"


async def test_a_macro_output_named_like_its_block_has_a_node_of_its_own(unstarted):
    web = await unstarted.start("""
        macros:
          motor:
            blocks: {starts: {type: up_down_counter, cnt: F1}}
            outputs: {starts: starts.value}
        blocks: {pump: {type: motor}}
    """)
    nodes = (await web.client("viewer").get("/api/diagram"))["nodes"]
    outputs = {node["name"]: node["outputs"][0]["point"]["type"] for node in nodes}
    assert outputs == {"pump.starts.0": "bool", "pump.starts": "int"}

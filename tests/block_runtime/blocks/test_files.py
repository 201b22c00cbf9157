import pytest

from tests.support.sites import problems_of, simulate

RECORD = b"2011-01-30 13:52:25 Q1--Q11=11110000100000000000+\r\n"
PARAMETERS = (
    '[PLC_PARAM]:\r\n{VB(200,250)="broker.example.org"}; //MQTT--Server--\r\nDomain Name\r\n'
    '{VB(255,257)="abc"}; //Client ID\r\n'
)


def with_block(block, start="2011-01-30 13:52:25", **files):
    simulator = simulate(f"blocks: {{b: {{trg: I1, file: F.TXT, {block}}}}}", start)
    for name, data in files.items():
        simulator.folder.replace(f"{name}.TXT", data)
    return simulator


def trigger(simulator, **inputs):
    simulator.set({"I1": 1, **inputs})
    simulator.set({"I1": 0})
    return simulator.get("b")


def test_the_manuals_record_is_written():
    simulator = with_block(
        "type: memory_write, title: Q1--Q11=, separator: +, start: F11, count: 20"
    )
    assert not simulator.get("b")
    assert trigger(simulator, F11=1, F12=1, F13=1, F14=1, F19=1)
    assert simulator.folder.files["F.TXT"] == RECORD


def test_the_manuals_record_is_read():
    block = "type: memory_read, title: Q1--Q11=, separator: +, start: Q1, count: 2, index: AI1"
    simulator = with_block(block, F=RECORD.replace(b"=1", b"=0") + b"another title\n" + RECORD)
    for index, expected in [(2, True), (1, False), (-1, True)]:
        assert trigger(simulator, AI1=index)
        assert (simulator.get("Q1"), simulator.get("Q2")) == (expected, True)


def test_what_is_written_reads_back():
    simulator = simulate("""
        points: {x: {initial: -1.5}, y: {type: float}}
        blocks:
          write: {type: memory_write, trg: I1, file: F.TXT, points: [AI1, x, I1]}
          b: {type: memory_read, trg: write, file: F.TXT, points: [AF1, y, F1]}
    """)
    trigger(simulator, AI1=-7)
    simulator.run(10)
    assert [simulator.get(name) for name in ("b", "AF1", "y", "F1")] == [True, -7, -1.5, True]


@pytest.mark.parametrize("block_type", ["memory_write", "memory_read"])
def test_reset_wins(block_type):
    simulator = with_block(f"type: {block_type}, r: I2, start: AF1", F=b"5;\n")
    assert not trigger(simulator, I2=1)
    assert (simulator.folder.files["F.TXT"], simulator.get("AF1")) == (b"5;\n", 0)


def test_a_held_trigger_writes_once_even_across_a_power_cut():
    simulator = with_block("type: memory_write, start: AI1, time: false, retain: true")
    simulator.set({"I1": 1})
    simulator.power_cut(1000)
    simulator.run(100)
    assert simulator.folder.files["F.TXT"] == b"0;\r\n"


def test_a_full_file_is_set_aside_or_stops():
    line = b"x" * 98 + b"\r\n"
    simulator = with_block("type: memory_write, start: AI1, time: false, size: 100", F=line)
    assert trigger(simulator)
    assert simulator.folder.files == {"F.TXT.1": line, "F.TXT": b"0;\r\n"}
    simulator = with_block("type: memory_write, start: AI1, size: 100, when_full: stop", F=line)
    assert (trigger(simulator), simulator.get("b.good")) == (False, False)
    assert simulator.folder.files == {"F.TXT": line}


def test_create_empties_the_file_once():
    simulator = with_block("type: memory_write, start: AI1, time: false, mode: create", F=b"old")
    trigger(simulator, AI1=1)
    trigger(simulator, AI1=2)
    assert simulator.folder.files["F.TXT"] == b"1;\r\n2;\r\n"


@pytest.mark.parametrize(
    ("files", "reason"),
    [
        ({}, "No such file"),
        ({"F": b""}, "no record 1"),
        ({"F": b"1"}, "too few"),
        ({"F": b"1;99999;"}, "above its maximum"),
    ],
)
def test_a_bad_record_stores_nothing_and_is_reported(files, reason):
    simulator = with_block("type: memory_read, start: AF1, count: 2", **files)
    assert (trigger(simulator), simulator.get("b.good"), simulator.get("AF1")) == (False, False, 0)
    assert reason in next(iter(simulator.program.faults.values()))


def test_parameters_are_loaded_into_v_memory():
    simulator = with_block("type: parameter_file", F=PARAMETERS.encode("utf-16"))
    assert trigger(simulator, VB250=9, VB251=9) == 0
    memory = simulator.program.namespace.memory.snapshot()
    assert memory[200:258] == b"broker.example.org".ljust(51, b"\0") + b"\x09\0\0\0abc"


def test_parameters_are_saved_with_their_comments():
    simulator = with_block("type: parameter_file, direction: save", F=PARAMETERS.encode())
    assert trigger(simulator, VB200=65, VB255=66) == 0
    expected = PARAMETERS.replace("broker.example.org", "A").replace("abc", "B")
    assert simulator.folder.files["F.TXT"] == expected.encode()
    assert trigger(simulator, VB200=10) == 9


@pytest.mark.parametrize(
    ("line", "status"),
    [
        (None, 1),
        ("x" * 4096, 2),
        ('{AF(1,2)="a"};', 4),
        ('{VB(1,2)="abc"};', 9),
        ('{VB(2000,2049)="a"};', 9),
        ("{VB(1,2)=a};", 9),
    ],
)
def test_a_bad_parameter_file_gives_the_manuals_status_and_loads_nothing(line, status):
    files = {"F": (PARAMETERS + line).encode()} if line else {}
    simulator = with_block("type: parameter_file", **files)
    assert (trigger(simulator), simulator.get("VB200")) == (status, 0)


@pytest.mark.parametrize("name", ["../state.db", "/etc/x", "a/b", "a\\b", "..", ".hidden", "''"])
def test_no_name_leads_out_of_the_folder(name):
    block = f"type: memory_write, trg: I1, start: AI1, file: {name}"
    assert "not a plain file name" in problems_of(f"blocks: {{b: {{{block}}}}}")[0]


def test_a_record_is_not_read_into_a_driven_register():
    text = """
        points: {Q2: {from: I1}}
        blocks: {b: {type: memory_read, trg: I1, file: F, start: Q1, count: 2}}
    """
    assert "Q2 is driven by I1" in problems_of(text)[0]


@pytest.mark.parametrize(
    ("key", "record"),
    [
        ("", b"21.456;-0.004;7;1;"),
        ("format: .1f", b"21.5;0.0;7;1;"),
        ("format: [.0f, .3f, .2f, .2f]", b"21;-0.004;7;1;"),
    ],
)
def test_a_format_gives_the_decimals_of_floats(key, record):
    simulator = simulate(f"""
        points: {{x: {{initial: 21.456}}, y: {{initial: -0.004}}, n: {{initial: 7}}}}
        blocks:
          b: {{type: memory_write, trg: I1, file: F, time: no, points: [x, y, n, I1], {key}}}
    """)
    assert trigger(simulator)
    assert simulator.folder.files["F"] == record + b"\r\n"


@pytest.mark.parametrize(
    ("written", "problem"),
    [("'%.1f'", "is not a format"), ("[.1f, .2f]", "2 formats for 3 values")],
)
def test_a_wrong_format_is_refused(written, problem):
    block = f"type: memory_write, trg: I1, file: F, start: AF1, count: 3, format: {written}"
    assert problem in problems_of(f"blocks: {{b: {{{block}}}}}")[0]

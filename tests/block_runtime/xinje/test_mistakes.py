import codecs

import pytest

from relaygate.block_runtime.xinje.instructions import REFUSED
from relaygate.block_runtime.xinje.listing import MAX_INSTRUCTIONS, MAX_LINES
from tests.support.instruction_lists import BLOCK, mistakes, write_program
from tests.support.sites import simulate, site_from

# The program, where its one mistake is, and a part of the message or of the fix.
ONE_MISTAKE = [
    ("LD X0|MVO K1 D0", "2:1", "unknown instruction 'MVO'"),
    ("LD X0|MOVE K1 D0", "2:1", "did you mean 'MOV'?"),
    ("LD X0|WANDD0 HFF D10", "2:1", "put a space after WAND"),
    ("LOD X0|AND X1|OUT Y0", "1:1", "did you mean 'LD'?"),
    ("LD X0|OUT M0 Y6", "2:1", "OUT takes 1 operand, not 2 [write OUT D]"),
    ("LD X0|ADD D0", "2:1", "[write ADD S1 S2 D or ADD D S]"),
    ("LD X8|OUT Y0", "1:4", "X7 is followed by X10"),
    ("LD X0|MOV 5 D0", "2:5", "write a constant like K5"),
    ("LD X0|MOV K41100 D0", "2:5", "K41100 does not fit 16 bits"),
    ("LD X0|MOV H10000 D0", "2:5", "does not fit 16 bits"),
    ("LD X0|MOV K1.5 D0", "2:5", "not a whole number"),
    ("LD X0|EMOV K1E39 D0", "2:6", "does not fit a 32-bit float"),
    ("LD X0|MOV K1 K2", "2:8", "MOV cannot take 'K2' as D [give a register]"),
    ("LD X0|MOV M0 D0", "2:5", "give a register or a constant"),
    ("LD D0|OUT Y0", "1:4", "give a bit"),
    ("LD D0.16|OUT Y0", "1:4", "a register has no bit 16"),
    ("LD DM0.1|OUT Y0", "1:4", "DM0 has no bits to pick"),
    ("LD M0[M1]|OUT Y0", "1:4", "M1 cannot be an offset"),
    ("LD X0|MOV K1 D700000", "2:8", "there are D0 to D699999"),
    ("LD X0|TRD HD99994", "2:5", "takes 7 from HD99994 on"),
    ("LD X0|OUT X1", "2:5", "X1 is an input"),
    ("LD X0|INC FD0", "2:5", "use FWRT or MOV"),
    ("LD X0|FWRT K1 D0", "2:9", "give FD"),
    ("LD X0|SET SEM0", "2:5", "use POST or OUT"),
    ("LD X0|RST SM0", "2:5", "SM0 is read-only"),
    ("LD SM5|OUT Y0", "1:4", "SM5 has no meaning without the XG's hardware"),
    ("LD X0|TMR T0 K5 K50", "2:11", "give K1 or K10 or K100"),
    ("LD X0|TMR T0 D0 D2", "2:11", "TMR cannot take 'D2' as unit"),
    ("LD X0|SEND D0 K1 D2", "2:12", "give K0 to K5"),
    ("LD X0|TMR T0[D0] K5 K1", "2:5", "takes no offset"),
    ("LD X0|ZRST M0 D9", "2:9", "not the ends of one zone"),
    ("LD X0|BMOV M0 D0 K2", "2:9", "bits and words cannot be mixed"),
    ("OUT Y0", "1:1", "start with LD SM0"),
    ("AND X0|OUT Y0", "1:1", "start the rung with an LD form"),
    ("LD X0|LD X1|OUT Y0", "3:1", "2 branches lead here"),
    ("LD X0|ORB|OUT Y0", "2:1", "no two branches"),
    ("LD X0|OUT Y0|LD X1", "3:1", "drive nothing"),
    ("LD X0|MCS|OUT Y0", "2:1", "MCS has no MCR"),
    ("MCR", "1:1", "MCR has no MCS"),
    ("NEXT", "1:1", "NEXT has no FOR"),
    ("FOR K2|INC D0", "1:1", "FOR has no NEXT"),
    ("FOR K2|FEND|NEXT", "2:1", "FEND is inside a loop"),
    ("FOR 2|INC D0|NEXT", "1:5", "bare number"),
    ("FOR K1|" * 9 + "NEXT|" * 9, "9:1", "deeper than the limit of 8"),
    ("LD X0|MCS|" * 11 + "MCR|" * 11, "22:1", "deeper than the limit of 10"),
    ("STL S0|FOR K2|STLE", "2:1", "FOR has no NEXT before the STLE in line 3"),
    ("STL S0|STL S1|STLE", "1:1", "STL has no STLE"),
    ("STL S0|STLE|STL S0|STLE", "3:1", "there is a flow S0 already"),
    ("GROUP", "1:1", "GROUP has no GROUPE"),
    ("LD X0|CJ P1", "2:4", "there is no label P1"),
    ("P1|P1", "2:1", "P1 is in line 1 too"),
    ("STL S0|CJ P1|STLE|STL S1|P1|STLE", "2:4", "crosses the bounds of the STL in line 4"),
    ("FOR K2|CJ P1|NEXT|P1", "2:4", "crosses the bounds of the FOR in line 1"),
    ("LD X0|CALL P1|P1|LD X0|OUT Y0", "2:6", "put P1 after FEND"),
    ("LD X0|CALL P1|FEND|P1|END", "2:6", "end the subroutine with SRET"),
    ("LD X0|CJ P1|FEND|P1|SRET", "2:4", "use CALL"),
    ("P0|FEND|P1|LD X0|CJ P0|SRET", "5:4", "leave it with SRET"),
    ("SRET", "1:1", "SRET is in the main program"),
    ("WAIT SEM0", "1:1", "outside a sequence block"),
    ("LD X0|SBLOCK|TMR T0 K1 K1|SBLOCKE", "3:1", "TMR cannot be in a sequence block"),
    ("LD X0|SBLOCK|SKIP Y0|SBLOCKE", "3:6", "give M or X"),
    ("LD X0|SBLOCK K101|SBLOCKE", "2:1", "from K1 to K100"),
    ("LD X0|SBSTOP K2 K0", "2:8", "there is no sequence block 2"),
    ("LD X0|REGR K1 K0 K126 D0 K2", "2:12", "give K1 to K125"),
    ("LD X0|REGR K1 K0 K1 D0 K2", "2:18", "add 'plc.COM2: {url: ...}' under modbus.com_ports"),
    ("LD X0|CNT HSC0 K100", "2:5", "HSC0 is left out, because it is the hardware itself"),
    ("LD X0|MOV K1 SFD0", "2:8", "configures the CPU's hardware"),
    ("I0100", "1:1", "the interrupt routine I0100 is left out"),
    ("LD X0|FUNC1 D0 M0", "2:1", "a C function block is machine code"),
    ("LD X0|MY_FILTER D0 M0", "2:1", "the C function 'MY_FILTER' is left out"),
    ("LD X0|ADD_2 HD0 M0", "2:1", "the C function 'ADD_2' is left out"),
    ("LD X0|DBIN D0 D2", "2:1", "did you mean 'DGBIN'?"),
    ("LD X0|" + "OR X1|" * 2002 + "OUT Y0", "2001:1", "the limit of 2,000 contacts"),
    ("LD X0|OUT" + " Y0" * 20, "2:1", "not so many"),
    ("LD X0" + " " * 1000, "1:1001", "longer than the limit"),
]


@pytest.mark.parametrize(
    ("program", "place", "words"), ONE_MISTAKE, ids=[case[2][:40] for case in ONE_MISTAKE]
)
def test_a_mistake_is_reported_once_with_its_place_and_a_fix(tmp_path, program, place, words):
    (found,) = mistakes(tmp_path, program)
    assert found.startswith(f"{place} ")
    assert words in found
    assert not found.endswith("[None]")


def test_each_hardware_instruction_is_refused_by_name_with_its_reason(tmp_path):
    refusals = [(name, reason) for names, (reason, _) in REFUSED.items() for name in names]
    found = mistakes(tmp_path, "|".join(f"{name} D0 K1 Y0" for name, _ in refusals))
    assert {"CNT_AB", "PLSR", "PWM", "FRQM", "STR", "EI", "IRET"} < {name for name, _ in refusals}
    for line, ((name, reason), problem) in enumerate(zip(refusals, found, strict=True), 1):
        assert problem.startswith(f"{line}:1 {name} is left out: {reason}")


def test_the_mistakes_of_the_program_and_of_the_site_are_listed_together(tmp_path):
    site = "points: {Q1: {from: plc.Y8}, Q2: {from: plc.D0.float}, plc.M0: {from: I1}}"
    found = mistakes(tmp_path, "LD X9|ADD K1 M0 Z0|CJ P3|SET M0", site)
    assert [problem.split(" [")[0] for problem in found] == [
        "1:4 there is no X9",
        "2:8 ADD cannot take 'M0' as S2",
        "2:11 there are no components of the kind Z",
        "3:4 there is no label P3",
        "4:1 SET writes plc.M0, which is driven by I1",
        "site 2:21 there is no Y8",
        "site 2:41 D0 has no form 'float'",
    ]


def test_a_missing_file_is_reported_at_its_key(tmp_path):
    (found,) = mistakes(tmp_path, "", BLOCK.replace("plc.il", "x.il") + "points: {plc.X0: }")
    assert found.startswith("site 1:46 cannot read")


@pytest.mark.parametrize(
    ("program", "words"),
    [("|" * (MAX_LINES + 1), "200,000 lines"), ("ANB|" * (MAX_INSTRUCTIONS + 1), "50,000 instr")],
    ids=["lines", "instructions"],
)
def test_a_file_past_a_limit_is_refused_for_that_alone(tmp_path, program, words):
    (found,) = mistakes(tmp_path, "//|" + program)
    assert words in found


def test_an_odd_register_that_an_xg_would_refuse_is_a_warning(tmp_path):
    write_program(tmp_path, "LD X0|QMOV D1 D8|DMUL D1 D3 D11")
    (warning,) = site_from(BLOCK, tmp_path / "site.yaml").warnings
    assert (warning.line, warning.column) == (2, 6)


TIDY = "LD>= D0 K-5\nANI X1\nMOV K7 D10\n"
SAVED = {
    "a byte-order mark and CRLF": codecs.BOM_UTF8 + TIDY.replace("\n", "\r\n").encode(),
    "UTF-16": TIDY.encode("utf-16"),
    "lower case and tabs": TIDY.lower().replace(" ", "\t").encode(),
    "step numbers": b"0 LD>= D0 K-5\n0003: ANI X001\n  4.\tMOV K7 D010",
    "comments": "// Füllstand\nLD>= D0 K-5 ; a\n# b\n\nANI X1//c\nMOV K7 D10".encode("cp1252"),
    "a declared code page": f"# encoding: gbk\n// 电机\n{TIDY}".encode("gbk"),
    "full-width comments": "LD>= D0 K-5\uff0f\uff0fa\nANI X1 \uff03b\nMOV K7 D10".encode(),
    "commas and spaces": b"LD >= D0, K-5\nANI X1\nMOV K7,D10\n\x1a",
    "typeset signs": "LD≥\u00a0D0 K\u22125\n\uff21NI\u3000X1\nMOV K7 D10".encode(),
}


@pytest.mark.parametrize("data", SAVED.values(), ids=SAVED)
def test_a_file_is_read_as_people_save_it(tmp_path, data):
    (tmp_path / "plc.il").write_bytes(data)
    site = simulate(BLOCK, path=tmp_path / "site.yaml")
    site.set({"plc.D0": -6})
    assert site.get("plc.D10") == 0
    site.set({"plc.D0": -5})
    assert site.get("plc.D10") == 7

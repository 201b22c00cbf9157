"""The parsers of what people write: sites, formulas, register maps and instruction lists."""

import io
import json
import math
import random
import re
import shutil
import zipfile
from pathlib import Path

import openpyxl

from campaign.fuzz.trial import Target
from relaygate.adapters.modbus.maps.questions import as_flag
from relaygate.adapters.modbus.maps.reader import read_map
from relaygate.adapters.modbus.maps.settings import MapSettings
from relaygate.block_runtime.formula import Formula
from relaygate.block_runtime.writes import Refused, check_access, convert
from relaygate.config.problems import MAX_PROBLEMS, ConfigError, Invalid
from relaygate.gateway.site import load_site

ROOT = Path(__file__).parents[2]
MAX_MESSAGE_LENGTH = 2000
SCANS = 4
NOON_MS = 1_772_366_400_000
# A block may fail on its numbers, such as by a division by zero. It may not fail like this.
_BUG = re.compile(r"(Type|Key|Index|Attribute|Assertion|Name|UnboundLocal|Recursion|Memory)Error")
MAPS = (
    "name,address,table,type,scale,unit\nlevel,0,input,uint16,0.1,cm\n"
    "flow,10,holding,float32,,l/s\n"
    "running,3,discrete,bool,,\n",
    "Meter map;;;\nRegister;Description;Format;Factor;R/W;Order\n"
    "40001;Spannung L1;U32;0,01;R;CDAB\n"
    '40003;"Sollwert; K";INT16;/10;R/W;\n40010.3;Alarm;bit;;R;\n'
    "40020-40027;Serial;string(16);;R;\n",
    "Address (hex)\tName\tData type\tFunction code\tOffset\tLength\tUnit id\n"
    "0x0010\tEnergy\tfloat64\t4\t-40\t4\t1\n00A2h\tMode\tword\t3\t0\t1\t1\n",
    "device,meter,1,,\npoll,input_register,0,4,BE_BE\nref,volts,0,float32,r,V\n"
    "ref,amps,2,int32,r,A,0.001\npoll,coil,0,8,BE_BE\nref,relays,0,bool8,rw\n",
)
FORMULAS = (
    "(a + b) * 2.5 - c / 4",
    "clamp(round(a ** 2 % 7, 1), -1, 0x10) if a > b >= 0 else min(a, b, 3e2)",
    "not previous {io.run-1} and (a & 0b101 | b << 2 >> 1) != 0 or true",
    "sqrt(abs(a)) + log(b) - exp(c) * sin(a) // floor(tan(b)) + ceil(.5)",
)


def _check_problems(problems):
    for problem in problems:
        assert problem.line >= 1, f"no place: {problem}"
        assert problem.message, "no cause"
        is_last_word = problem.message == f"stopped at {MAX_PROBLEMS} errors"
        assert problem.fix or is_last_word or not problem.is_error, f"no fix: {problem}"
        assert len(str(problem)) < MAX_MESSAGE_LENGTH, f"too long: {str(problem)[:300]}"
        str(problem).encode()


def _examples_in_docs():
    pages = (page.read_text("utf-8") for page in sorted(ROOT.glob("docs/*.md")))
    return [one for page in pages for one in re.findall(r"```yaml\n(.*?)```", page, re.DOTALL)]


def _site_seeds():
    patterns = (
        "examples/*/site.yaml",
        "src/**/*.yaml",
        "tests/released/*/*.yaml",
    )
    texts = [file.read_text("utf-8") for glob in patterns for file in sorted(ROOT.glob(glob))]
    for cases in sorted(ROOT.glob("tests/block_runtime/blocks/cases/*.yaml")):
        blocks = re.findall(r"^  (b: \{type: .*\})$", cases.read_text("utf-8"), re.MULTILINE)
        texts += [f"blocks:\n  {block}\n" for block in blocks[::2]]
    texts += _examples_in_docs()
    # With no reference to the environment, a case is the same on every machine.
    return [re.sub(r"\$\{[^}]*\}", "1234", text).encode() for text in texts]


def _load_and_run(file):
    try:
        site = load_site(file)
    except ConfigError as error:
        _check_problems(error.problems)
        return False
    _check_problems(site.warnings)
    program, chance = site.program, random.Random(0)
    for adapter in site.adapters:
        "".join(adapter.describe(program)).encode()
    inputs = [point for point in program.image.points if point.register or point.share][:100]
    for number in range(SCANS):
        program.scan(site.cycle_ms, NOON_MS + number * site.cycle_ms)
        for point in inputs:
            _stir(program, point, chance)
    bugs = [reason for reason in program.failures.values() if _BUG.match(reason)]
    assert not bugs, bugs
    return True


def _stir(program, point, chance):
    try:
        if point.share:
            check_access(program.namespace, point)
        if not program.namespace.driver(point):
            program.store(point, convert(point, chance.choice((0, 1, 1, 1, -1, 32767))))
    except Refused:
        pass


def _site(data, folder):
    if not (folder / "motor.il").exists():
        shutil.copy(ROOT / "examples/star-delta/motor.il", folder)
        (folder / "meter.csv").write_text(MAPS[0])
    (folder / "site.yaml").write_bytes(data)
    return _load_and_run(folder / "site.yaml")


def _formula(data, folder):
    try:
        formula = Formula(data.decode(errors="replace"))
    except Invalid as error:
        assert error.fix, f"no fix: {error}"
        return False
    for value, kind in ((0, "int"), (2**63, "int"), (-1.5, "float"), (True, "bool")):
        assert formula.type([kind] * len(formula.operands)) in ("bool", "int", "float")
        try:
            result = formula.evaluate([value] * len(formula.operands))
        except (ArithmeticError, ValueError):
            continue  # The block turns bad, and says why.
        assert isinstance(result, int | float), result
    return True


def _read_map(file):
    guided = {"addressing": "modicon", "table": "holding", "type": "uint16", "decimal": "point"}
    is_taken = False
    for given in ({}, guided):
        options = MapSettings.model_validate({"file": file.name, **given})
        try:
            result = read_map(file, options, as_flag, None, True)
        except ConfigError as error:
            _check_problems(error.problems)
            continue
        _check_problems([*result.warnings, *result.skipped])
        assert len({entry.name for entry in result.entries}) == len(result.entries)
        for entry in result.entries:
            assert 0 <= entry.address <= 0xFFFF, entry
            assert entry.scale != 0, entry
            assert math.isfinite(entry.scale or 1), entry
            json.dumps([entry.name, entry.unit, entry.offset], allow_nan=False)
        is_taken = True
    return is_taken


def _map(data, folder):
    (folder / "map.csv").write_bytes(data)
    return _read_map(folder / "map.csv")


def _workbook_parts():
    workbook, file = openpyxl.Workbook(), io.BytesIO()
    for line in MAPS[0].splitlines():
        workbook.active.append([int(c) if c.isdecimal() else c for c in line.split(",")])
    workbook.active.append(["sum", "=B2+20", "input", "int16", 0.5, True])
    workbook.save(file)
    with zipfile.ZipFile(file) as archive:
        return {name: archive.read(name) for name in archive.namelist()}


_PARTS = _workbook_parts()
_SHEET = "xl/worksheets/sheet1.xml"


def _workbook(data, folder):
    """The sheet is changed inside a sound zip file, whose checksums would stop anything else."""
    with zipfile.ZipFile(folder / "map.xlsx", "w") as archive:
        for name, content in (_PARTS | {_SHEET: data}).items():
            archive.writestr(name, content)
    return _read_map(folder / "map.xlsx")


def _list_seeds():
    seeds = [(ROOT / "examples/star-delta/motor.il").read_bytes()]
    for cases in sorted(ROOT.glob("tests/block_runtime/xinje/cases/*.txt")):
        for case in cases.read_text("utf-8").split("\n== "):
            lines = [line for line in case.splitlines()[1:] if not line.startswith(">")]
            seeds.append("\n".join(lines).replace("|", "\n").encode())
    return seeds


def _instruction_list(data, folder):
    (folder / "plc.il").write_bytes(data)
    # Named, the first components are points, which the scans then stir.
    named = ", ".join(f"plc.{area}{n}: {{writable: true}}" for area in "XM" for n in range(3))
    site = f"blocks: {{plc: {{type: instruction_list, file: plc.il}}}}\npoints: {{{named}}}"
    (folder / "plc.yaml").write_text(site)
    return _load_and_run(folder / "plc.yaml")


TARGETS = (
    Target("site", _site_seeds, _site, 5.0),
    Target("expression", lambda: [text.encode() for text in FORMULAS], _formula, 1.0),
    Target("map", lambda: [text.encode() for text in MAPS], _map, 5.0),
    Target("workbook", lambda: [_PARTS[_SHEET]], _workbook, 5.0),
    Target("instruction-list", _list_seeds, _instruction_list, 5.0),
)

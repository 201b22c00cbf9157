"""The addresses of the Rievtech PR, SR and EXM series, and of the F&F FLC12 and FLC18."""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from itertools import groupby

from relaygate.adapters.modbus.addresses.areas import CLOCK, CLOCK_PARTS, AddressMap, Area
from relaygate.block_runtime.models import MODELS
from relaygate.block_runtime.registers import V_BYTES, Model, Register, parse_register

_HEG_IN_FIRST_AREA = 512
_CHANNELS_IN_LOW_AREAS = 8

_KINDS = {
    area.kind: area
    for area in (
        Area("I", range(0), "discrete", 1280),
        Area("C", range(0), "discrete", 256),
        Area("Q", range(0), "coil", 4096, writable=True),
        Area("F", range(0), "coil", 1536, writable=True),
        Area("M", range(0), "coil", 256),
        Area("AI", range(0), "holding", 1024, "int16"),
        Area("AQ", range(0), "holding", 1280, "int16", writable=True),
        Area("AF", range(0), "holding", 3072, "int16", writable=True),
        Area("AM", range(0), "holding", 1536, "int16"),
        Area("REG", range(0), "holding", 24576, "uint32", writable=True),
        Area("HEG", range(0), "holding", 2560, "int32", writable=True, indexed=True),
        Area("VW", range(V_BYTES - 1), "holding", 0x6800, "int16", writable=True),
        Area(CLOCK, range(len(CLOCK_PARTS)), "holding", 3328, "uint16", writable=True),
    )
}


@dataclass(frozen=True)
class _Series:
    high_io: bool
    """I is at 1280 and Q at 4096, with room for 16 channels on each expansion."""
    low_io: tuple[int, int] | None
    """I and Q are at 0, and those of the first expansion at these, with 8 channels each."""
    reg: tuple[int, ...] = (24576, 0)
    expansion_ai: int = 1032
    heg_is_word: bool = False
    has_vw: bool = True


_SERIES = {
    "pr-26": _Series(True, (16, 10), expansion_ai=1040),
    "pr-24": _Series(True, (16, 10)),
    "pr-18n": _Series(True, (16, 8)),
    "pr-18": _Series(True, (12, 8)),
    "pr-14": _Series(True, (12, 8)),
    "pr-12n": _Series(True, (16, 8)),
    "pr-12": _Series(False, (0, 0), reg=(24576,)),
    "pr-12e": _Series(False, (0, 0)),
    "pr-6": _Series(False, (0, 0)),
    "sr-12": _Series(True, None, reg=(24576,)),
    "exm": _Series(False, (8, 8)),
    "elc-12n": _Series(False, (8, 8)),
    "flc12": _Series(False, (0, 0), reg=(0, 24576), heg_is_word=True, has_vw=False),
    "flc18": _Series(False, (12, 8), reg=(0, 24576), heg_is_word=True, has_vw=False),
}


def _terminals(
    model: Model, kind: str, cpu: int, expansion: int, stride: int, channels: int = 16
) -> Iterator[Area]:
    like = replace(_KINDS[kind], block=f"{kind} at {cpu}")
    # The numbers of a CPU's own terminals may have a gap.
    for _, run in groupby(enumerate(model.terminals[kind]), lambda pair: pair[1] - pair[0]):
        numbers = [number for _, number in run]
        first, last = numbers[0], numbers[-1]
        yield replace(like, numbers=range(first, last + 1), address=cpu + first - 1)
    on_each = range(1, min(model.per_module[kind], channels) + 1)
    for module in range(1, model.modules + 1):
        address = expansion + stride * (module - 1)
        yield replace(like, numbers=on_each, address=address, module=module)


def _areas(model: Model, series: _Series) -> Iterator[Area]:
    if series.high_io:
        yield from _terminals(model, "I", 1280, 1312, 16)
        yield from _terminals(model, "Q", 4096, 4128, 16)
    for kind, expansion in zip("IQ", series.low_io or (), strict=False):
        yield from _terminals(model, kind, 0, expansion, 8, _CHANNELS_IN_LOW_AREAS)
    yield from _terminals(model, "AI", 1024, series.expansion_ai, 8)
    yield from _terminals(model, "AQ", 1280, 1282, 2)
    counts = {"C": model.cursor_keys, "F": model.flags, "AF": model.analog_flags}
    for kind, count in {**counts, "M": model.blocks, "AM": model.blocks}.items():
        yield replace(_KINDS[kind], numbers=range(1, count + 1))
    blocks = range(model.blocks)
    for address in series.reg:
        yield replace(_KINDS["REG"], numbers=blocks, address=address, indexed=not address)
    heg = _KINDS["HEG"]
    if series.heg_is_word:
        heg = replace(heg, type="int16", indexed=False)
    yield replace(heg, numbers=blocks[:_HEG_IN_FIRST_AREA])
    yield replace(heg, numbers=blocks[_HEG_IN_FIRST_AREA:], address=19456)
    yield _KINDS[CLOCK]
    if series.has_vw:
        yield _KINDS["VW"]


def _parse(name: str) -> Register | None:
    if name in CLOCK_PARTS:
        return Register(CLOCK, CLOCK_PARTS.index(name))
    return parse_register(name)


def _spell(register: Register) -> str:
    return CLOCK_PARTS[register.number] if register.kind == CLOCK else str(register)


RIEVTECH = [
    AddressMap(
        name,
        tuple(area for area in _areas(MODELS[name], series) if area.numbers),
        _parse,
        _spell,
        tuple(Register(kind, n) for kind, own in MODELS[name].terminals.items() for n in own),
    )
    for name, series in _SERIES.items()
]

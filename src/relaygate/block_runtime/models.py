"""The CPUs whose register ranges a site can take, from the manuals' address lists."""

from dataclasses import replace

from relaygate.block_runtime.registers import Model

_PR_MODULE = {"I": 16, "Q": 16, "AI": 4, "AQ": 2}
_FLC_MODULE = {"I": 8, "Q": 8, "AI": 4, "AQ": 2}


def _cpu(i: int, q: int, ai: int, aq: int) -> dict[str, tuple[int, ...]]:
    counts = {"I": i, "Q": q, "AI": ai, "AQ": aq}
    return {kind: tuple(range(1, count + 1)) for kind, count in counts.items()}


def _pr(name: str, terminals: dict[str, tuple[int, ...]], modules: int, blocks: int) -> Model:
    return Model(name, terminals, modules, _PR_MODULE, 256, 256, blocks)


_PR_6 = Model("pr-6", _cpu(4, 2, 4, 0), 0, _PR_MODULE, 32, 32, 64, shift_registers=1, cursor_keys=0)

MODELS = {
    model.name: model
    for model in (
        _pr("pr-26", {**_cpu(16, 10, 0, 2), "AI": (*range(1, 9), *range(13, 17))}, 16, 1024),
        replace(_pr("pr-24", _cpu(14, 10, 6, 2), 16, 1024), function_keys=4),
        _pr("pr-18n", _cpu(12, 6, 8, 2), 16, 1024),
        _pr("pr-18", _cpu(12, 6, 6, 0), 16, 1024),
        _pr("pr-14", _cpu(10, 4, 6, 0), 16, 512),
        _pr("pr-12n", _cpu(8, 4, 4, 2), 16, 512),
        _pr("pr-12", _cpu(8, 4, 4, 0), 0, 512),
        replace(_PR_6, name="pr-12e", terminals=_cpu(8, 4, 4, 0)),
        _PR_6,
        Model("sr-12", _cpu(8, 4, 4, 0), 3, {"I": 4, "Q": 4, "AI": 2, "AQ": 1}, 128, 128, 256),
        Model("exm", _cpu(8, 4, 4, 0), 8, {**_FLC_MODULE, "Q": 4}, 128, 256, 512, function_keys=4),
        Model("elc-12n", _cpu(8, 4, 4, 0), 8, {**_FLC_MODULE, "Q": 4}, 128, 256, 512),
        Model("flc12", _cpu(8, 4, 4, 0), 0, _FLC_MODULE, 256, 256, 512),
        Model("flc18", _cpu(12, 6, 8, 2), 16, _FLC_MODULE, 256, 256, 1024),
    )
}
DEFAULT_MODEL = MODELS["pr-26"]

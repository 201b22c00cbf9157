"""A COM port's settings as the eight registers of the XG's `CFGCR` and `CFGCW`."""

from collections.abc import Callable, Container, Sequence
from typing import Any

from relaygate.adapters.modbus.com_ports import ComPortSettings
from relaygate.adapters.modbus.endpoints import Framing
from relaygate.adapters.modbus.ports import Port
from relaygate.adapters.modbus.wire.connection import line_of

MODBUS = ("protocol", "station", "mode", "baud", "frame", "retries", "timeout", "pause")
FREE = ("protocol", "baud", "frame", "marks", "start", "end", "frame_timeout", "timeout")

BAUDS = dict(
    enumerate(
        (
            *(300, 600, 1200, 2400, 4800, 9600, 19200, 28800, 38400, 57600, 115_200, 192_000),
            *(256_000, 288_000, 384_000, 512_000, 576_000, 768_000, 1_000_000, 1_200_000),
            *(1_500_000, 2_400_000, 3_000_000),
        ),
        1,
    )
)
MODES: dict[int, Framing] = {0: "rtu", 128: "ascii"}
FRAMES = {
    stop << 6 | parity << 3 | data: (data_bits, letter, stop_bits)
    for stop, stop_bits in enumerate((1, 1.5, 2))
    for parity, letter in enumerate("NOESM")
    for data, data_bits in enumerate((5, 6, 7, 8))
}
HAS_START, HAS_END = 1 << 7, 1 << 6

_BYTE = range(256)
_ALLOWED: dict[str, Container[int]] = {
    "protocol": (),
    "station": range(1, 255),
    "mode": MODES,
    "baud": BAUDS,
    "frame": FRAMES,
    "retries": range(6),
    **dict.fromkeys(("pause", "marks", "start", "end", "frame_timeout"), _BYTE),
}
_OF_THE_LINE = ("mode", "baud", "frame")


class PortParameters:
    """What is written lasts until a restart, as with a `port_config` block."""

    def __init__(self, settings: ComPortSettings, port: Port) -> None:
        self.settings = settings
        self.on_change: Callable[[], None] = lambda: None
        self._port = port
        self._is_serial = port.endpoint.medium == "serial"
        self._names = FREE if settings.is_free else MODBUS
        self._noted = {"station": 1, "start": 0, "end": 0}
        """Those that are read back as they were written, though they are not in use."""

    def read(self) -> list[int]:
        present = self._present()
        return [present[name] for name in self._names]

    def write(self, words: Sequence[int]) -> bool:
        """Only what differs counts, so that a value which has no code outlasts a round trip."""
        present = self._present()
        changes = {
            name: word
            for name, word in zip(self._names, words, strict=False)
            if word != present[name] and (self._is_serial or name not in _OF_THE_LINE)
        }
        timeouts = range(0 if self.settings.is_free else 1, 1 << 16)
        if any(word not in _ALLOWED.get(name, timeouts) for name, word in changes.items()):
            return False
        if changes:
            self._change_settings(changes, present | changes)
            self._change_line(changes)
            self.on_change()
        return True

    def _present(self) -> dict[str, int]:
        settings, start, end = self.settings, self.settings.start, self.settings.end
        present = {
            "protocol": 2 if settings.is_free else 1,
            "station": self._noted["station"],
            **dict.fromkeys(_OF_THE_LINE, 0),
            "retries": settings.retries,
            "timeout": min(settings.timeout, 0xFFFF),
            "pause": min(settings.workarounds.pause, 0xFFFF),
            "marks": HAS_START * (start is not None) | HAS_END * (end is not None),
            "start": self._noted["start"] if start is None else start,
            "end": self._noted["end"] if end is None else end,
            "frame_timeout": min(settings.frame_timeout or 0, 0xFFFF),
        }
        if self._is_serial:
            line = line_of(self._port)
            present["mode"] = _code(MODES, self._port.framing or settings.url.framing)
            present["baud"] = _code(BAUDS, line.baud)
            present["frame"] = _code(FRAMES, (line.data_bits, line.parity, line.stop_bits))
        return present

    def _change_settings(self, changes: dict[str, int], wanted: dict[str, int]) -> None:
        self._noted = {name: wanted[name] for name in self._noted}
        update: dict[str, Any] = {n: changes[n] for n in ("retries", "timeout") if n in changes}
        update["start"] = wanted["start"] if wanted["marks"] & HAS_START else None
        update["end"] = wanted["end"] if wanted["marks"] & HAS_END else None
        if "frame_timeout" in changes:
            update["frame_timeout"] = changes["frame_timeout"] or None
        if "pause" in changes:
            pause = {"pause": changes["pause"]}
            update["workarounds"] = self.settings.workarounds.model_copy(update=pause)
        self.settings = self.settings.model_copy(update=update)

    def _change_line(self, changes: dict[str, int]) -> None:
        line: dict[str, Any] = {}
        if "baud" in changes:
            line["baud"] = BAUDS[changes["baud"]]
        if "frame" in changes:
            line["data_bits"], line["parity"], line["stop_bits"] = FRAMES[changes["frame"]]
        self._port.configure(line, MODES[changes["mode"]] if "mode" in changes else None)


def _code(table: dict[int, Any], value: object) -> int:
    """0 for a baud rate that an XG does not have."""
    return next((code for code, meaning in table.items() if meaning == value), 0)

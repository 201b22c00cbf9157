"""How long characters and silences take on a port."""

from relaygate.adapters.modbus.ports import Port
from relaygate.adapters.serial_line import Line

MIN_FRAME_GAP_S = 0.00175


def line_of(port: Port) -> Line:
    return Line(port.endpoint.path, **port.line)


def character_s(port: Port) -> float:
    return line_of(port).character_s if port.endpoint.medium == "serial" else 0.0


def frame_gap_s(port: Port) -> float:
    """The silence that separates two frames on a serial line."""
    return max(3.5 * character_s(port), MIN_FRAME_GAP_S) if port.endpoint.path else 0.0


def silence_s(port: Port) -> float:
    """A silence that surely ends a message, though USB and networks deliver it in pieces."""
    return 0.05 + 20 * character_s(port)

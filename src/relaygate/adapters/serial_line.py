"""The settings of a serial line. `check` can use them without loading pyserial."""

from dataclasses import dataclass


@dataclass(frozen=True)
class Line:
    path: str
    baud: int = 9600
    data_bits: int = 8
    parity: str = "N"
    """N, E, O, M or S."""
    stop_bits: float = 1

    def __str__(self) -> str:
        return f"{self.path} at {self.baud} {self.data_bits}{self.parity}{self.stop_bits:g}"

    @property
    def character_s(self) -> float:
        """The time that one character takes on the wire."""
        return (1 + self.data_bits + (self.parity != "N") + self.stop_bits) / self.baud

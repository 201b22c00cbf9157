"""A COM port as the program sees it: a queue of transfers, which an adapter carries out."""

from collections import deque
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from enum import IntEnum
from typing import Protocol, Self

from relaygate.block_runtime.xinje.machine import Machine
from relaygate.block_runtime.xinje.references import Cells, write_bytes
from relaygate.block_runtime.xinje.specials import SD, SM, port_specials

MAX_QUEUED = 128
MAX_FRAME_BYTES = 256
SEND, RECEIVE = -1, -2
"""In place of a Modbus function code."""
_MODBUS_AT, _SEND_AT, _RECEIVE_AT, _RECEIVED_BYTES_AT = 0, 2, 3, 4


class Result(IntEnum):
    """The codes in a port's special registers."""

    SUCCESS = 0
    RECEIVE_ERROR = 100
    NO_ANSWER = 101
    WRONG_STATION = 182
    QUEUE_FULL = 183
    WRONG_FUNCTION = 400
    WRONG_ADDRESS = 401
    WRONG_LENGTH = 402
    WRONG_DATA = 403
    STATION_BUSY = 404
    STATION_FAILED = 405
    FRAME_OVERFLOW = 410
    FRAME_SHORT = 411
    FRAME_LONG = 412
    NO_CONNECTION = 413
    NO_FRAME = 414
    NO_START = 415
    NO_END = 416


@dataclass(eq=False)
class Transfer:
    function: int
    size: int
    unit: int = 0
    address: int = 0
    local: Cells | None = None
    sent: Sequence[int] = ()
    received: Sequence[int] = ()
    result: Result | None = None
    """The adapter sets it, after `received`."""
    has_begun: bool = False
    is_cancelled: bool = False
    interrupt: Callable[[], None] | None = None
    """Set by the adapter while it waits for a frame."""

    @property
    def subject(self) -> tuple[object, ...]:
        local = self.local and (self.local.base, self.local.position())
        return self.function, self.unit, self.address, self.size, local or tuple(self.sent)


class Parameters(Protocol):
    """A port's settings as unsigned words, in the order of `CFGCR`."""

    def read(self) -> list[int]: ...

    def write(self, words: Sequence[int]) -> bool:
        """False, and nothing has changed, if the port cannot take one of them."""


class ComPort:
    def __init__(self, machine: Machine, number: int) -> None:
        self.number = number
        self.is_claimed = False
        """The site says where it leads."""
        self.is_wide = False
        """Free-format bytes lie two to a register."""
        self.wake: Callable[[], None] | None = None
        """None while no adapter runs, as in a scenario."""
        self.parameters: Parameters | None = None
        """The same."""
        self.queue: deque[Transfer] = deque()
        self._subjects: dict[tuple[object, ...], Transfer] = {}
        self._machine = machine
        self._first = port_specials(number)

    @property
    def waiting(self) -> Transfer | None:
        return next((transfer for transfer in self.queue if transfer.result is None), None)

    def has_open(self, transfer: Transfer) -> bool:
        return transfer.subject in self._subjects

    def submit(self, transfer: Transfer) -> None:
        if transfer.result is None and len(self.queue) >= MAX_QUEUED:
            transfer.result = Result.QUEUE_FULL if transfer.function > 0 else Result.FRAME_OVERFLOW
        if transfer.result is not None:
            self._show(transfer)
        elif self.wake:
            self._enqueue(transfer)
            self._show_busy()
            self.wake()

    def collect(self) -> None:
        """Bring what has ended into the components, before the program runs."""
        while self.queue and self.queue[0].result is not None:
            transfer = self.queue.popleft()
            if self._subjects.get(transfer.subject) is transfer:
                del self._subjects[transfer.subject]
            self._show(transfer)
            self._show_busy()

    def release(self) -> None:
        self._cancel(lambda transfer: transfer.function == RECEIVE)
        self._machine.put(SM + self._first + _RECEIVE_AT, False)

    def cancel_all(self) -> None:
        self._cancel(lambda _: True)

    def take_over(self, old: Self) -> None:
        """They stay the same objects, so one that is under way ends here."""
        for transfer in old.queue:
            if transfer.local:
                transfer.local.machine = self._machine
            self._enqueue(transfer)

    def _enqueue(self, transfer: Transfer) -> None:
        self.queue.append(transfer)
        self._subjects[transfer.subject] = transfer

    def _cancel(self, is_meant: Callable[[Transfer], bool]) -> None:
        for transfer in [transfer for transfer in self.queue if is_meant(transfer)]:
            transfer.is_cancelled = True
            if transfer.interrupt:
                transfer.interrupt()
            self.queue.remove(transfer)
            self._subjects.pop(transfer.subject, None)
        self._show_busy()

    def _show_busy(self) -> None:
        functions = {transfer.function for transfer in self.queue}
        self._machine.put(SM + self._first + _MODBUS_AT, max(functions, default=0) > 0)
        self._machine.put(SM + self._first + _SEND_AT, SEND in functions)

    def _show(self, transfer: Transfer) -> None:
        machine, values = self._machine, transfer.received
        at = {SEND: _SEND_AT, RECEIVE: _RECEIVE_AT}.get(transfer.function, _MODBUS_AT)
        machine.put(SD + self._first + at, int(transfer.result or 0))
        if transfer.function == RECEIVE:
            machine.put(SM + self._first + _RECEIVE_AT, True)
            machine.put(SD + self._first + _RECEIVED_BYTES_AT, len(values))
        if transfer.local and transfer.function == RECEIVE and self.is_wide:
            write_bytes(transfer.local, bytes(values))
        elif transfer.local:
            transfer.local.put_many(list(values))

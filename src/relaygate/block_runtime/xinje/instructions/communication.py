"""The Modbus and free-format instructions. They queue transfers on a COM port."""

from dataclasses import replace
from functools import partial

from relaygate.block_runtime.xinje.com_ports import (
    MAX_FRAME_BYTES,
    RECEIVE,
    SEND,
    Result,
    Transfer,
)
from relaygate.block_runtime.xinje.machine import Machine
from relaygate.block_runtime.xinje.references import (
    Cells,
    Constant,
    Ref,
    read_bytes,
)
from relaygate.block_runtime.xinje.specials import PORT_NUMBERS, Miscalculation
from relaygate.block_runtime.xinje.table import (
    Driven,
    Family,
    Instruction,
    Parameter,
    Role,
    choice,
    coil,
    contact,
    count,
    source,
    target,
)

PORT = choice("port", PORT_NUMBERS)
FREE_FORMAT = ("SEND", "RCV", "RCVST")
FOR_ANY_PORT = ("CFGCR", "CFGCW")
_LAST_READ_FUNCTION = 4
_PARAMETER_COUNT = count(1, 9)
"""The ninth is for X-NET over Ethernet, and is left alone."""


class Request(Driven):
    """Each rising edge asks once. While the condition stays on, it asks again when answered."""

    def __init__(self, function: int, limit: int, machine: Machine, *operands: Ref) -> None:
        self._function, self._limit, self._machine = function, limit, machine
        self._unit, self._address, *size, local, port = operands
        self._size = size[0] if size else Constant(1, 1)
        self._local, self._port = local, machine.ports[port.get()]

    def drive(self, is_on: bool) -> None:
        if is_on:
            self._ask(is_new=self.was_on is False)
        self.was_on = is_on

    def _ask(self, is_new: bool) -> None:
        unit, address, size = self._unit.get(), self._address.get() & 0xFFFF, self._size.get()
        local = self._local if isinstance(self._local, Cells) else None
        transfer = Transfer(self._function, size, unit, address, local and local.shifted(0))
        if local is None:
            transfer.sent = [self._local.get() & 0xFFFF]
        if not is_new and self._port.has_open(transfer):
            return
        if not 0 <= unit <= 255:
            transfer.result = Result.WRONG_STATION
        elif not 0 < size <= min(self._limit, 65536 - address) or (
            local and not local.shifted(size - 1)
        ):
            transfer.result = Result.WRONG_LENGTH
        elif local and self._function > _LAST_READ_FUNCTION:
            transfer.sent = [value & 0xFFFF for value in local.get_many(size)]
        self._port.submit(transfer)


def _send(machine: Machine, first: Cells, length: Ref, number: Ref) -> None:
    port, transfer = machine.ports[number.get()], Transfer(SEND, length.get())
    if not 0 < transfer.size <= MAX_FRAME_BYTES:
        transfer.result = Result.FRAME_OVERFLOW
    elif port.is_wide:
        transfer.sent = list(read_bytes(first, transfer.size))
    else:
        transfer.sent = [word & 0xFF for word in first.get_exactly(transfer.size)]
    port.submit(transfer)


def _receive(machine: Machine, first: Cells, length: Ref, number: Ref) -> None:
    port = machine.ports[number.get()]
    transfer = Transfer(RECEIVE, length.get(), local=first.shifted(0))
    if not 0 < transfer.size <= MAX_FRAME_BYTES:
        transfer.result = Result.FRAME_OVERFLOW
    if not port.has_open(transfer):
        port.submit(transfer)


def _release(machine: Machine, number: Ref) -> None:
    machine.ports[number.get()].release()


def _read_parameters(machine: Machine, first: Cells, size: Ref, number: Ref) -> None:
    if size.get() not in (_PARAMETER_COUNT.values or ()):
        machine.miscalculated(Miscalculation.COUNT_OUT_OF_RANGE)
    elif parameters := machine.ports[number.get()].parameters:
        first.put_many(parameters.read()[: size.get()])


def _write_parameters(machine: Machine, first: Cells, size: Ref, number: Ref) -> None:
    parameters = machine.ports[number.get()].parameters
    if size.get() not in (_PARAMETER_COUNT.values or ()) or (
        parameters and not parameters.write([word & 0xFFFF for word in first.get_many(size.get())])
    ):
        machine.miscalculated(Miscalculation.COUNT_OUT_OF_RANGE)


def _modbus(name: str, function: int, what: str, local: Parameter, limit: int) -> Instruction:
    counted = (count(1, limit), local.counted()) if limit > 1 else (local,)
    station = replace(source("station"), values=range(256))
    parameters = (station, replace(source("address"), is_unsigned=True), *counted, PORT)
    run = partial(Request, function, limit)
    summary = f"{what}, with function {function}"
    return Instruction(name, summary, parameters, run, Role.DRIVEN, fits_sequence=False)


_BYTES = count(1, MAX_FRAME_BYTES)
FAMILY = Family(
    "Communication",
    [
        _modbus("COLR", 1, "Reads n coils into D on", coil(), 2000),
        _modbus("INPR", 2, "Reads n discrete inputs into D on", coil(), 2000),
        _modbus("REGR", 3, "Reads n holding registers into D on", target(), 125),
        _modbus("INRR", 4, "Reads n input registers into D on", target(), 125),
        _modbus("COLW", 5, "Writes S to a coil", contact(), 1),
        _modbus("REGW", 6, "Writes S to a register", source(), 1),
        _modbus("MCLW", 15, "Writes n coils from S on", contact(), 1968),
        _modbus("MRGW", 16, "Writes n registers from S on", source(), 123),
        *(
            Instruction(name, summary, (*parameters, PORT), run, Role.PULSE, fits_sequence=False)
            for name, summary, parameters, run in (
                (
                    "SEND",
                    "Sends n bytes from S on",
                    (source().counted(), _BYTES),
                    _send,
                ),
                (
                    "RCV",
                    "Waits for a frame of n bytes, and puts it into D on",
                    (target().counted(), _BYTES),
                    _receive,
                ),
                ("RCVST", "Gives up waiting, and resets the port's received flag", (), _release),
            )
        ),
        Instruction(
            "CFGCR",
            "Reads n of the port's parameters into D on",
            (target().counted(), _PARAMETER_COUNT, PORT),
            _read_parameters,
            fits_sequence=False,
        ),
        Instruction(
            "CFGCW",
            "Gives the port n parameters from S on, until the gateway restarts",
            (source().counted(), _PARAMETER_COUNT, PORT),
            _write_parameters,
            fits_sequence=False,
        ),
    ],
)

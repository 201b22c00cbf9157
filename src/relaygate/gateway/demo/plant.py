"""A wet well and its pump, behind a Modbus TCP server."""

import asyncio
from collections.abc import AsyncIterator
from contextlib import asynccontextmanager
from time import monotonic

from pymodbus.server import ModbusTcpServer
from pymodbus.simulator import DataType, SimData, SimDevice

from relaygate.adapters.modbus.codec import Codec

DEPTH_CM = 1000
PUMP_CM_PER_S = 70
PUMP_LITRES_PER_S = 42.5
_FLOW = Codec("float32", "CDAB")


class Plant:
    """Coil 0 runs the pump and coil 1 jams it. Holding register 0 is the inflow.

    Holding register 1 makes the device hang for that many seconds, with its connection open.
    """

    def __init__(self) -> None:
        self.level_cm = 720.0
        self.inflow_cm_per_s = 25
        self.coils = [False] * 16
        self._updated = self._hangs_until = monotonic()

    @property
    def is_pumping(self) -> bool:
        return self.coils[0] and not self.coils[1]

    async def access(
        self,
        function: int,
        _start: int,
        address: int,
        _count: int,
        registers: list[int],
        written: list[int] | list[bool] | None,
    ) -> None:
        """Called by pymodbus before each request, with the registers of the table it is for."""
        # pymodbus comes back for the echo of a write, and the order to hang is to be answered.
        if (function, address, written) != (6, 1, None):
            await asyncio.sleep(self._hangs_until - monotonic())
        self._advance()
        if function in (5, 15) and written:
            self.coils[address : address + len(written)] = map(bool, written)
        elif function in (6, 16) and written and address == 0:
            self.inflow_cm_per_s = written[0]
        elif function in (6, 16) and written and address == 1:
            self._hangs_until = monotonic() + written[0]
        elif function == 2:
            registers[0] = int(self.is_pumping)
        elif function == 3:
            registers[0:2] = self.inflow_cm_per_s, 0
            registers[10:12] = _FLOW.encode(PUMP_LITRES_PER_S * self.is_pumping)
        elif function == 4:
            registers[0] = round(self.level_cm)

    def _advance(self) -> None:
        now = monotonic()
        rate = self.inflow_cm_per_s - PUMP_CM_PER_S * self.is_pumping
        self.level_cm = min(max(self.level_cm + rate * (now - self._updated), 0), DEPTH_CM)
        self._updated = now


@asynccontextmanager
async def serve_plant(port: int) -> AsyncIterator[None]:
    def bits() -> list[SimData]:
        return [SimData(0, values=[False] * 16, datatype=DataType.BITS)]

    def words() -> list[SimData]:
        return [SimData(0, count=16, datatype=DataType.REGISTERS)]

    device = SimDevice(1, (bits(), bits(), words(), words()), action=Plant().access)
    server = ModbusTcpServer(device, address=("127.0.0.1", port))
    await server.serve_forever(background=True)
    try:
        yield
    finally:
        await server.shutdown()  # type: ignore[no-untyped-call]

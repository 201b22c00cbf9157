"""Safe values: at a stop, and for the outputs that a reload has removed, until they are written."""

import os
from collections import defaultdict
from collections.abc import Hashable
from dataclasses import dataclass
from time import monotonic

from relaygate.adapters.backoff import Backoff
from relaygate.adapters.contract import Host
from relaygate.adapters.health import Health
from relaygate.adapters.modbus.endpoints import Endpoint
from relaygate.adapters.modbus.polling import limits
from relaygate.adapters.modbus.polling.fields import Field
from relaygate.adapters.modbus.polling.settings import DeviceSettings
from relaygate.adapters.modbus.polling.writing import write_value
from relaygate.adapters.modbus.ports import Port
from relaygate.adapters.modbus.protocol import ExceptionReply, NoAnswer, Table
from relaygate.adapters.modbus.wire.client import Client
from relaygate.adapters.modbus.wire.link import NEVER, Asker, Link

FAILED_FOR_S = 600.0
"""A removed device is often gone for good, and must not keep `gateway.ok` off for ever."""


def whereabouts(url: Endpoint) -> str:
    """The same for a serial port under any of its names."""
    return os.path.realpath(url.path) if url.path else url.where


class WrittenPlaces:
    """The registers, coils and bits that a site writes."""

    def __init__(self) -> None:
        self._bits: defaultdict[Hashable, set[int | None]] = defaultdict(set)

    def add(self, where: str, unit: int, table: Table, addresses: range, bit: int | None) -> None:
        for address in addresses:
            self._bits[where, unit, table, address].add(bit)

    def overlap(self, where: str, unit: int, field: Field) -> bool:
        own = field.codec.bit
        return any(
            own is None or bit in (None, own)
            for address in field.addresses
            for bit in self._bits.get((where, unit, field.table, address), ())
        )


@dataclass(eq=False)
class SafeValues:
    """Those of one device that are still to be written. It keeps nothing else of its site alive."""

    name: str
    settings: DeviceSettings
    port: Port
    fields: list[Field]
    cause: str = ""
    """Why the last try failed."""
    failing_since: float | None = None

    def leave_to(self, written: WrittenPlaces) -> None:
        where, unit = whereabouts(self.settings.url), self.settings.unit_id
        self.fields = [field for field in self.fields if not written.overlap(where, unit, field)]

    async def write(self, client: Client, field: Field) -> None:
        """Raises `NoAnswer` or `ExceptionReply`."""
        assert field.safe is not None
        await write_value(client, field, field.safe)
        if field in self.fields:
            self.fields.remove(field)

    async def write_all(self, client: Client, health: Health) -> None:
        """One try of each. Raises `NoAnswer`."""
        for field in list(self.fields):
            try:
                if field in self.fields:
                    await self.write(client, field)
            except ExceptionReply as refusal:
                health.note(f"{field.point.name} refused its safe value: {refusal}")


class SafeValueAsker(Asker):
    """Tries the safe values of removed outputs. It shows in the status once a try has failed."""

    def __init__(self, values: SafeValues, part: str, host: Host, link: Link) -> None:
        settings = values.settings
        self.timeout_s = settings.timeout / 1000
        self.is_replaced = False
        self._values = values
        self._part = part
        self._host = host
        self._client = Client(
            link.bus, settings.url.framing, settings.unit_id, self.timeout_s, settings.workarounds
        )
        self._due = 0.0
        self._backoff = Backoff(2 * self.timeout_s, 12 * self.timeout_s)
        self._health: Health | None = None
        if values.cause:
            self._fail(values.cause)

    @property
    def is_active(self) -> bool:
        return bool(self._values.fields) and not self.is_replaced

    @property
    def write_due(self) -> float:
        return self._due if self.is_active else NEVER

    @property
    def has_last_words(self) -> bool:
        return self.is_active

    async def write(self) -> None:
        values = self._values
        # Each try is of another one, in case the device refuses or ignores the first.
        values.fields.append(field := values.fields.pop(0))
        try:
            await values.write(self._client, field)
        except ExceptionReply as refusal:
            self._due = monotonic() + min(self._backoff.next_delay(), limits.LONGEST_RETRY_S)
            self._fail(f"{field.point.name} is refused: {refusal}")
        else:
            self._backoff.reset()
            if self._health:
                if work := self._health.work.get("safe values"):
                    work.done()
                if not values.fields:
                    self._health.clear("unwritten")
                    self._health.ok("its safe values are written")
        self.is_lost = False

    def missed(self, error: NoAnswer) -> None:
        self._due = monotonic() + self._backoff.next_delay()
        self.lose(str(error))

    def lose(self, reason: str) -> None:
        self.is_lost = True
        self._fail(reason)

    async def last_words(self, failure: NoAnswer | None) -> None:
        health = self._host.health(self._part)
        try:
            if failure:
                raise failure
            await self._values.write_all(self._client, health)
        except NoAnswer as error:
            health.note(f"its safe values are not written: {error}")

    def _fail(self, cause: str) -> None:
        values = self._values
        values.cause = cause
        if not self.is_active:
            return
        health = self._health = self._host.health(self._part)
        names = ", ".join(field.point.name for field in values.fields)
        message = f"the safe value of the removed {names} is not written yet: {cause}"
        values.failing_since = values.failing_since or monotonic()
        if monotonic() - values.failing_since < FAILED_FOR_S:
            health.track("safe values", lambda: len(values.fields), limits.LONGEST_RETRY_S)
            health.fail(message)
        else:
            health.warn("unwritten", message)
            health.untrack("safe values")
            health.ok("the tries go on, with a warning")

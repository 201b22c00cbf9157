"""Messages to contacts, and what the adapters that carry them offer to alarms."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass
from enum import Enum, auto
from typing import Any, Protocol

from relaygate.adapters.adjustable import Adjustable
from relaygate.adapters.contacts import Contacts
from relaygate.adapters.contract import Adapter
from relaygate.block_runtime.linker import Linker
from relaygate.block_runtime.points import Point, PointType
from relaygate.config.document import Place
from relaygate.config.problems import Invalid


class Result(Enum):
    SENT = auto()
    """The network or the mail server has it, or the phone has rung."""
    ANSWERED = auto()
    """The call was picked up."""
    FAILED = auto()
    """For good. A delivery report can bring this after SENT."""


@dataclass(frozen=True)
class Message:
    key: str
    """The same after a restart. Up to the dot it names the alarm, whose messages go in order."""
    contact: str
    text: str
    report: Callable[[Result], object]


class Courier(Protocol):
    def send(self, message: Message) -> None:
        """Keep trying until there is a result."""

    def withdraw(self, key: str) -> None:
        """Forget a message, unless it has gone."""


class MessageAdapter(Adapter):
    """An adapter that reaches contacts."""

    adjustable: Adjustable
    """Those of its settings that a text may change."""
    contacts: Contacts
    """Given before `connect`, like `adjustables`."""
    adjustables: Mapping[str, Adjustable]
    """Those of the whole site, by section."""

    def __init__(self, settings: Any, place: Place, site_name: str) -> None:
        super().__init__(settings, place, site_name)
        self.couriers: dict[str, Courier] = {}
        """By the name that `via` gives them. Filled by `services`."""
        self.points: dict[str, Point] = {}

    def time_to_result(self, via: str) -> int:
        """The milliseconds that a message needs by its nature, such as for a phone to ring."""
        return 0

    def add_point(self, linker: Linker, name: str, kind: PointType, *, is_read: bool) -> None:
        """Publish `<section>.<name>`."""
        try:
            full_name = f"{self.place.keys[0]}.{name}"
            self.points[name] = linker.add_external(full_name, kind, is_read=is_read)
        except Invalid as error:
            self.place.error(error.message, "rename the device that has it", at_key=True)

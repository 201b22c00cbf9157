"""What an adapter gives the gateway, and what it gets.

Everything here is called on the scan's event loop, and must not block it.
"""

import asyncio
from abc import ABC, abstractmethod
from collections.abc import Awaitable, Callable, Iterable, Mapping, Sequence
from contextlib import AbstractContextManager
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any, ClassVar, Protocol, TypeAlias, TypeVar, runtime_checkable

from relaygate.adapters.freshness import Freshness
from relaygate.adapters.health import Health
from relaygate.adapters.listeners import Listener
from relaygate.block_runtime.linker import Linker
from relaygate.block_runtime.points import Point, Value
from relaygate.block_runtime.program import Program
from relaygate.block_runtime.writes import Refused
from relaygate.config.document import Place
from relaygate.config.fields import Section

T = TypeVar("T")

Outcome: TypeAlias = Refused | None
"""The answer to a write: None for success."""
Forwarder: TypeAlias = Callable[[Value, "Origin"], Awaitable[Outcome]]

FAREWELL_TIMEOUT_S = 4.0
"""A `Service.farewell` is cancelled after this long."""
LOWEST_PRIORITY = 16
"""The priority of `Host.write`. The highest is 1."""


@dataclass(frozen=True)
class Origin:
    """Where a write comes from."""

    interface: str
    who: str = ""
    """An address or a user, where the protocol tells."""
    may_write: bool = False
    """The interface's `allow_write`."""

    def __str__(self) -> str:
        return f"{self.interface} {self.who}".strip()


@dataclass(frozen=True)
class Ending:
    """Something unfinished that a change of the site ends. It is warned of, and audited."""

    name: str
    """Its point or block."""
    message: str
    fix: str


@dataclass
class PriorityArray:
    """The commands that stand for a point. Only the write queue changes it."""

    default: Value | None
    """What the point returns to. For a device's point, what it was before it was commanded."""
    slots: list[Value | None] = field(default_factory=lambda: [None] * LOWEST_PRIORITY)

    @property
    def holder(self) -> int | None:
        """The priority that is in effect."""
        return next((n for n, value in enumerate(self.slots, 1) if value is not None), None)

    @property
    def value(self) -> Value | None:
        return next((value for value in self.slots if value is not None), self.default)


class Carrier(Protocol):
    """A way to reach a TCP server other than the host's own network, such as a modem's."""

    async def attach(self) -> None:
        """Bring the link up, if it isn't. Raises `OSError`."""

    async def detach(self) -> None: ...

    async def open_stream(
        self, host: str, port: int, timeout_s: float
    ) -> tuple[asyncio.StreamReader, asyncio.StreamWriter]:
        """Attaches first if need be. Raises `OSError`."""


class Host(Protocol):
    """The running gateway, for one site. After a reload it shows the old program, halted."""

    @property
    def program(self) -> Program: ...

    @property
    def data_dir(self) -> Path: ...

    @property
    def freshness(self) -> Freshness:
        """Where to get a deadline for each value that is polled or subscribed."""

    @property
    def carriers(self) -> dict[str, Carrier]:
        """By name. An adapter adds its own in `services`; look one up only once running."""

    def lasting(self, key: object, make: Callable[[], T]) -> T:
        """What the last site got for an equal key, or else a new one. Call it in `services`.

        The key holds the settings that the thing cannot follow. The caller gives it this site's
        points and host. A service that is yielded again runs on, with its connections.
        """

    def health(self, name: str) -> Health:
        """The health record of that name, made on first use and shown by `relaygate status`."""

    def watch(
        self, points: Iterable[Point], changed: Callable[[list[Point]], None]
    ) -> AbstractContextManager[None]:
        """After each scan, hand over those of `points` whose value, quality or force changed."""

    def write(
        self, origin: Origin, values: Sequence[tuple[Point | str, object]]
    ) -> asyncio.Future[Outcome]:
        """Queue a write. Its values land in one scan, or none does. Names are looked up."""

    def refuse(self, origin: Origin, name: str, value: object, refusal: Refused) -> None:
        """Audit a write that the adapter has refused by itself."""

    def prioritise(
        self, points: Iterable[Point], changed: Callable[[Point], None]
    ) -> Mapping[Point, PriorityArray]:
        """Give writable points priority arrays, and hear of changes. Call it in `services`."""

    def follow_priorities(self, changed: Callable[[Point], None]) -> Mapping[Point, PriorityArray]:
        """The arrays that any adapter asks for, and word of their changes."""

    def command(
        self, origin: Origin, point: Point, priority: int, value: object
    ) -> asyncio.Future[Outcome]:
        """Queue a write at a priority, to a point from `prioritise`. None releases it."""

    def forward(self, point: Point, forwarder: Forwarder) -> None:
        """Have checked writes to one of the adapter's own points passed to `forwarder`."""


class Service(ABC):
    """Work that runs for as long as the gateway does, and is restarted if it raises."""

    name: str

    @abstractmethod
    async def run(self) -> None:
        """Runs until it is cancelled."""

    async def farewell(self) -> None:  # noqa: B027
        """Last words at a clean stop: called after the last scan, while `run` is still running."""

    async def retire(self) -> None:
        """Last words when a reload has left it out. No new service runs before they are over."""
        await self.farewell()

    def resume(self) -> None:  # noqa: B027
        """It has lasted through a reload, and the new site has had its first scan."""


@runtime_checkable
class Unfinished(Protocol):
    """A thing from `Host.lasting` that may have work left when a site no longer asks for it."""

    def carry_on(self, host: Host) -> list[Service]:
        """The services for that work. To last on, it asks `Host.lasting` for itself again."""


class Adapter(ABC):
    """One section of the site file. Only `read_ahead` and `services` may lead to I/O."""

    settings_model: ClassVar[type[Section]]
    online_parts: ClassVar[tuple[str, ...]] = ()
    """The point `<section>.online` is on while those of these parts that exist are ok."""
    online: Point | None = None
    """That point. The gateway makes it, unless `declare` has, and feeds it."""

    def __init__(self, settings: Any, place: Place, site_name: str) -> None:
        self.settings = settings
        self.place = place
        self.site_name = site_name

    def declare(self, linker: Linker) -> None:  # noqa: B027
        """Add the adapter's own points. The site's points and blocks don't exist yet."""

    def extend(self, linker: Linker) -> None:  # noqa: B027
        """Add the points that depend on the site's blocks, before any adapter looks for them."""

    def connect(self, linker: Linker) -> None:  # noqa: B027
        """Look up the points that the settings name, and its own blocks in `linker.steps`."""

    def check(self, program: Program) -> None:  # noqa: B027
        """Report what depends on the points' types and access, which are settled only now."""

    def serial_ports(self) -> Iterable[tuple[Path, Place]]:
        """The ports that it will open, each once, and where the site names them."""
        return ()

    def listeners(self) -> Iterable[Listener]:
        """The network ports that it will listen on, each once."""
        return ()

    def read_ahead(self, data_dir: Path) -> None:  # noqa: B027
        """Read what `services` needs from the disk. It runs on a thread, and changes no file."""

    def ended_by(self, program: Program) -> Iterable[Ending]:
        """Asked of the running site's adapters, as a reload is about to start `program`."""
        return ()

    @abstractmethod
    def describe(self, program: Program) -> Iterable[str]:
        """Lines for `relaygate check`: what would be polled, served or published."""

    @abstractmethod
    def services(self, host: Host) -> Iterable[Service]:
        """Called once, before the site's first scan. At a reload that is between two scans."""

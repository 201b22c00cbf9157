"""Puts the history into a site."""

from collections.abc import Iterator

from relaygate.adapters.contract import Adapter, Host, Service
from relaygate.adapters.selection import select
from relaygate.block_runtime.linker import Linker
from relaygate.block_runtime.program import Program
from relaygate.config.scalars import format_duration
from relaygate.gateway.history.queries import History
from relaygate.gateway.history.recorder import Recorder
from relaygate.gateway.history.settings import HistorySettings
from relaygate.gateway.site import Site


class HistoryAdapter(Adapter):
    settings_model = HistorySettings
    settings: HistorySettings
    history: History | None = None

    def connect(self, linker: Linker) -> None:
        self._selection = select(self.settings, linker, self.place, "recorded")
        if not self._selection.names and not self.place.report.errors:
            self.place.warn("no point is recorded", "declare points, or name some under 'include'")

    def describe(self, program: Program) -> Iterator[str]:
        age, size = format_duration(self.settings.max_age), self.settings.max_size / 1e6
        yield f"history of {len(self._selection.names)} points, for {age} or up to {size:g} MB"

    def services(self, host: Host) -> Iterator[Service]:
        site = host, self.settings, self._selection
        recorder = host.lasting("history", lambda: Recorder(*site))
        recorder.follow(*site)
        self.history = History(recorder)
        yield recorder


def history_of(site: Site) -> History | None:
    """Of `gateway.site`, at each request. None if it has no `history` section."""
    return next((one.history for one in site.adapters if isinstance(one, HistoryAdapter)), None)


ADAPTER = HistoryAdapter

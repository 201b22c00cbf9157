"""Whether a text is too old to obey, where the network's time stamp may be in the wrong zone.

A stamp that is an hour behind looks just like a text that has waited for an hour. So it is
forgiven only for a text that is known not to have waited: see `Arrivals`.
"""

import math
from collections.abc import Collection
from time import monotonic, time

from relaygate.adapters.records import Records
from relaygate.adapters.sms.joining import Incoming

TOLERANCE_S = 300.0
"""How near to a zone's offset the error of a stamp must be."""
BACKLOG_S = 120.0
"""How long a service centre may take to hand over what it has held."""
LONGEST_LOOK_AWAY_S = 300.0
MAX_REMEMBERED = 100

_ZONE_HOURS = (*range(15), 2.5, 3.5, 4.5, 5.5, 5.75, 6.5, 8.75, 9.5, 10.5, 12.75, 13.75)


class Arrivals:
    """Tells which texts were seen to arrive, at a time when nothing held them up."""

    def __init__(self) -> None:
        self._listings: dict[str, tuple[float, Collection[str]]] = {}
        self._announced: set[tuple[str, int]] = set()
        self._interrupted_at: float | None = None
        self._watching_from: float | None = None
        self._backlog_until = 0.0
        self.has_had_room = False
        """Until then, nobody knows for how long an interruption has lasted."""

    @property
    def is_watching(self) -> bool:
        return self._watching_from is not None and monotonic() >= self._watching_from

    def interrupt(self) -> None:
        """The modem can take no text, so the service centre may be holding some."""
        if self._interrupted_at is None:
            self._interrupted_at = monotonic() - (0 if self.has_had_room else BACKLOG_S)
        self._watching_from = None
        self._listings.clear()
        self._announced.clear()

    def resume(self) -> None:
        if self._watching_from is None:
            now, since, self._interrupted_at = monotonic(), self._interrupted_at, None
            backlog_s = 0 if since is None else min(now - since, BACKLOG_S)
            self._watching_from = self._backlog_until = max(self._backlog_until, now + backlog_s)

    def announce(self, store: str, index: int) -> None:
        if self.is_watching and len(self._announced) < MAX_REMEMBERED:
            self._announced.add((store, index))

    def take_listing(self, store: str, listed: dict[int, str]) -> set[int]:
        """`listed` has all of the store's fingerprints by index. Returns the new ones' indexes."""
        if not self.is_watching:
            return set()
        now, fingerprints = monotonic(), set(listed.values())
        listed_at, before = self._listings.get(store, (now, fingerprints))
        if now - listed_at > LONGEST_LOOK_AWAY_S:
            before = fingerprints
        self._listings[store] = now, fingerprints
        announced = {index for name, index in self._announced if name == store}
        self._announced -= {(store, index) for index in listed}
        return {index for index, one in listed.items() if one not in before or index in announced}


class Stamps:
    """Each contact's texts are stamped by the contact's own operator."""

    def __init__(self, records: Records) -> None:
        self._records = records
        self._errors: dict[str, float] = {}
        """How far behind the stamp of each contact's last prompt text was."""
        self._refused_at: dict[str, float] = {}

    def is_old(self, contact: str, message: Incoming, max_age_s: float) -> bool:
        behind_s = time() - message.sent_s
        error_s = _zone_error(behind_s, message.zone_s)
        if message.was_seen_arriving and error_s is not None:
            self._learn(contact, 0 if 0 <= behind_s <= max_age_s else error_s)
            return behind_s - error_s > max_age_s
        refused_at = self._refused_at.get(contact, math.inf)
        if refused_at < message.sent_s <= time() < refused_at + BACKLOG_S:
            # It was sent again as asked, and its stamp is right. So the error that was learnt has
            # ended, or was that of the host's clock.
            self._learn(contact, 0)
        age_s = behind_s - self._known_error(contact)
        if age_s > max_age_s:
            self._refused_at[contact] = time()
            return True
        # A text from the future may have waited for any time, as when the host's clock is behind.
        is_explained = abs(behind_s) <= max_age_s or (error_s is not None and error_s <= 0)
        return age_s < -max_age_s and not (message.was_seen_arriving or is_explained)

    def _learn(self, contact: str, error_s: float) -> None:
        self._errors[contact] = error_s
        self._refused_at.pop(contact, None)
        # After a stop of unknown length, only what makes a text older is still believed.
        if error_s < 0:
            self._records.put("stamps ahead", contact, {"by_s": -error_s}, keep=MAX_REMEMBERED)
        else:
            self._records.drop("stamps ahead", contact)

    def _known_error(self, contact: str) -> float:
        ahead_s: float = self._records.all("stamps ahead").get(contact, {}).get("by_s", 0)
        return self._errors.get(contact, -ahead_s)


def _zone_error(behind_s: float, zone_s: float) -> float | None:
    """The mistake of zone that explains the stamp. Twice its own zone is a wrong sign."""
    errors = (2 * zone_s, *(sign * hours * 3600 for hours in _ZONE_HOURS for sign in (1, -1)))
    nearest = min(errors, key=lambda error_s: abs(behind_s - error_s))
    return nearest if abs(behind_s - nearest) <= TOLERANCE_S else None

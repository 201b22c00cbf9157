"""Splits the stored messages that are too large for the broker. Every step blocks.

The pieces need numbers, and the order must hold, so the later messages move up. A number that a
broker may have seen is never given to other content: its message moves above all such numbers, and
names the old one as `was`.
"""

from collections.abc import Collection, Iterator

from relaygate.adapters.mqtt.backlog.splitting import Room, needs_splitting, split
from relaygate.adapters.mqtt.outbox_store import OutboxStore
from relaygate.adapters.mqtt.payloads import numbered


def resize(
    store: OutboxStore, first: int, room: Room, offered: int, taken: Collection[int]
) -> Iterator[list[bytes]]:
    """From `first` on. `offered` is the highest `seq` that may have been sent.

    Those in `taken` have been acknowledged, and are left out. Each step yields the values that are
    to be set aside. It may be stopped after any step: the newest move first, so the order holds.
    """

    def renumbered(rows: list[tuple[int, bytes]], last: int) -> Iterator[tuple[int, bytes]]:
        for seq, payload in rows:
            if seq in taken:
                continue
            if seq > offered and not needs_splitting(payload, room):
                bodies = [b"{" + payload.partition(b",")[2]]
            else:
                bodies, values = split(payload, room, seq if seq <= offered else None)
                too_large.extend(values)
            for body in bodies:
                last = max(last + 1, seq)
                yield last, numbered(last, body)

    too_large: list[bytes] = []
    steps: list[tuple[int, int, int]] = []
    after, last = first - 1, max(first - 1, offered)
    while rows := store.messages(after):
        steps.append((after, rows[-1][0], last))
        after, last = rows[-1][0], max((seq for seq, _ in renumbered(rows, last)), default=last)
        yield too_large.copy()
        too_large.clear()
    for after, through, last in reversed(steps):
        rows = [row for row in store.messages(after) if row[0] <= through]
        store.exchange([seq for seq, _ in rows], list(renumbered(rows, last)))
        too_large.clear()
        yield []

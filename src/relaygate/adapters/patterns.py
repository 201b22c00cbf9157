"""Finds the names that a pattern such as `io.*` matches, without trying it on every name."""

import re
from bisect import bisect_left
from collections.abc import Sequence
from fnmatch import translate
from functools import cached_property

from relaygate.config.problems import Invalid

MAX_TRIES = 5_000_000
"""Of a pattern on a name, for one section. Only very many broad patterns come near it."""
FEW = 100
_LAST_CHARACTER = "\U0010ffff"


class NameIndex:
    def __init__(self, names: Sequence[str]) -> None:
        self._names = names
        self._tries = 0

    def matching(self, pattern: str) -> list[str]:
        """In the order in which they were given. Raises `Invalid`."""
        candidates = self._candidates(pattern)
        self._tries += len(candidates)
        if self._tries > MAX_TRIES:
            message = f"the patterns need more than the limit of {MAX_TRIES:,} comparisons"
            raise Invalid(message, "use fewer, or start each with a device's name")
        matches = re.compile(translate(pattern)).match
        return [self._names[n] for n in sorted(candidates) if matches(self._names[n])]

    def _candidates(self, pattern: str) -> Sequence[int]:
        pieces = re.split(r"[*?\[\]]", pattern)
        order, sorted_names = self._forwards
        found = _starting_with(pieces[0], sorted_names)
        if len(found) > FEW and pieces[-1]:
            by_end, reversed_names = self._backwards
            if len(ending := _starting_with(pieces[-1][::-1], reversed_names)) < len(found):
                order, found = by_end, ending
        middle = "" if "[" in pattern else max(pieces[1:-1], key=len, default="")
        if len(found) > FEW and len(middle) >= 3:
            rarest = min((self._by_triple.get(t, []) for t in _triples(middle)), key=len)
            if len(rarest) < len(found):
                return rarest
        return order[found.start : found.stop]

    @cached_property
    def _forwards(self) -> tuple[list[int], list[str]]:
        return _in_order(self._names)

    @cached_property
    def _backwards(self) -> tuple[list[int], list[str]]:
        return _in_order([name[::-1] for name in self._names])

    @cached_property
    def _by_triple(self) -> dict[str, list[int]]:
        index: dict[str, list[int]] = {}
        for number, name in enumerate(self._names):
            for triple in _triples(name):
                index.setdefault(triple, []).append(number)
        return index


def _in_order(names: Sequence[str]) -> tuple[list[int], list[str]]:
    order = sorted(range(len(names)), key=names.__getitem__)
    return order, [names[number] for number in order]


def _starting_with(start: str, names: list[str]) -> range:
    return range(bisect_left(names, start), bisect_left(names, start + _LAST_CHARACTER))


def _triples(text: str) -> set[str]:
    return {text[at : at + 3] for at in range(len(text) - 2)}

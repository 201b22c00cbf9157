"""Points as people name them in a text, and as a reply shows them."""

import re
from collections.abc import Sequence

from relaygate.adapters.message_blocks import senders
from relaygate.adapters.sms.language import Code, Rejected
from relaygate.block_runtime.points import Point
from relaygate.block_runtime.program import Program
from relaygate.block_runtime.registers import parse_register
from relaygate.config.problems import closest

MAX_NAMES_IN_HELP = 6


def _loosely(name: str) -> str:
    return re.sub(r"[ _-]", "", name.casefold())


class Readings:
    def __init__(self, program: Program, status: Sequence[Point]) -> None:
        self._program = program
        self._namespace = program.namespace
        self._status = status
        self._alarms = senders(program)
        self._names: dict[str, list[str]] = {}
        for name in self._namespace.names:
            self._names.setdefault(_loosely(name), []).append(name)

    def find(self, typed: str) -> Point:
        """Capitals and spaces count only where two names differ in nothing else."""
        compact = typed.replace(" ", "")
        if point := self._namespace.find(compact):
            return point
        alike = self._names.get(_loosely(typed), [])
        if len(alike) > 1:
            raise Rejected(Code.FAILED, f"do you mean {' or '.join(alike)}?")
        if alike:
            return self._namespace.names[alike[0]]
        # In the relay's texts, Q12 is output 2 of expansion 1.
        short = re.fullmatch(r"(A?[IQ])([1-9][1-9])", compact.upper())
        if short and (point := self._namespace.find(f"{short[1]}0{short[2]}")):
            return point
        if register := parse_register(compact):
            raise Rejected(Code.FAILED, self._namespace.model.describe(register.kind))
        guess = closest(compact, self._namespace.published)
        hint = f"Do you mean {guess}?" if guess else "Send HELP"
        raise Rejected(Code.FAILED, f"there is no such point. {hint}")

    def show(self, point: Point) -> str:
        image = self._program.image
        if point.is_lent:  # It may have been taken back while the text's writes landed.
            point = self._namespace.require(point.name)
        if image.is_unread(point):
            return f"{point.name}=?"
        quality = "" if image.is_good(point) else " (bad)"
        mark = " (forced)" if image.is_forced(point) else ""
        return f"{self.assignment(point, image.value(point))}{quality}{mark}"

    @staticmethod
    def assignment(point: Point, value: object) -> str:
        if isinstance(value, bool):
            value = int(value)
        shown = f"{value:.7g}" if isinstance(value, float) else value
        return f"{point.name}={shown} {point.unit}".strip()

    def status(self, station: str) -> str:
        views = [block.line.view() for block in self._alarms.values() if block.line]
        alarms = [f"ALARM {view.name}: {view.state}" for view in views if view.state != "idle"]
        heading = f"{station} {self._program.tick.local:%Y-%m-%d %H:%M}"
        return "\n".join([heading, *alarms, *map(self.show, self._status)])

    def help(self, phrases: Sequence[str]) -> str:
        published = self._namespace.published
        writable = [n for n, p in published.items() if p.writable and not n.endswith(".ack")]
        lines = ["STATUS shows all", "name? reads", "name=value sets"]
        for title, names in (("Settable", writable), ("Texts", phrases)):
            if names:
                more = ", ..." if names[MAX_NAMES_IN_HELP:] else ""
                lines.append(f"{title}: {', '.join(names[:MAX_NAMES_IN_HELP])}{more}")
        return "\n".join(lines)

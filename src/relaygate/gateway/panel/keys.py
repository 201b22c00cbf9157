"""The cursor and function keys. A key is down only for as long as someone keeps saying so."""

import asyncio
from dataclasses import dataclass, replace
from functools import partial

from relaygate.adapters.contract import Origin, Outcome
from relaygate.block_runtime.points import Point
from relaygate.block_runtime.program import Program
from relaygate.block_runtime.writes import Reason, Refused
from relaygate.config.problems import shown
from relaygate.gateway.runtime import Gateway

HOLD_S = 1.0
RETRY_S = 0.1
CURSOR_LABELS = ("up", "down", "left", "right")
_TIMEOUT = Origin("panel", "(the key was not released)", may_write=True)


@dataclass(frozen=True)
class KeyView:
    name: str
    """Its register: C1 to C4, or FK1 to FK4."""
    label: str
    """`up`, `down`, `left` or `right`; or `F1` to `F4`."""
    is_down: bool


@dataclass
class _Move:
    origin: Origin
    name: str
    is_down: bool
    answer: asyncio.Future[Outcome]


class Keys:
    def __init__(self, gateway: Gateway) -> None:
        self._gateway = gateway
        self._expiries: dict[str, asyncio.TimerHandle] = {}
        self._handles: dict[str, tuple[Point, Point]] = {}
        self._queued: dict[asyncio.Future[Outcome], tuple[_Move, Program]] = {}

    def views(self) -> list[KeyView]:
        namespace = self._gateway.program.namespace
        views = []
        for register in (*namespace.model.registers("C"), *namespace.model.registers("FK")):
            number, point = register.number, namespace.registers.get(register)
            label = CURSOR_LABELS[number - 1] if register.kind == "C" else f"F{number}"
            is_down = bool(point and namespace.image.value(point))
            views.append(KeyView(str(register), label, is_down))
        return views

    async def press(self, origin: Origin, name: str) -> Outcome:
        if refusal := self._unknown(name):
            return refusal
        others = [key for key in self._expiries if key.startswith("FK") and key != name]
        if others and name.startswith("FK"):
            return Refused(Reason.BUSY, f"{others[0]} is down", "press one function key at a time")
        if origin.may_write:
            # Before the answer is awaited, because the caller may be gone by then.
            self._expire(name, HOLD_S)
        return await asyncio.shield(self._write(origin, name, True))

    async def release(self, origin: Origin, name: str) -> Outcome:
        return self._unknown(name) or await asyncio.shield(self._let_go(origin, name))

    def _let_go(self, origin: Origin, name: str) -> asyncio.Future[Outcome]:
        if origin.may_write and (expiry := self._expiries.pop(name, None)):
            expiry.cancel()
        answer = self._write(origin, name, False)
        if origin.may_write:
            answer.add_done_callback(partial(self._check_released, name))
        return answer

    def _check_released(self, name: str, answer: asyncio.Future[Outcome]) -> None:
        """A full queue refuses the write."""
        point = self._gateway.program.namespace.find(name)
        is_ours = point and not point.driver and name not in self._expiries
        if is_ours and (refusal := answer.result()) and refusal.reason is not Reason.OVERRIDDEN:
            self._expire(name, RETRY_S)

    def _expire(self, name: str, delay_s: float) -> None:
        if earlier := self._expiries.get(name):
            earlier.cancel()
        loop = asyncio.get_running_loop()
        self._expiries[name] = loop.call_later(delay_s, self._let_go, _TIMEOUT, name)

    def _write(self, origin: Origin, name: str, is_down: bool) -> asyncio.Future[Outcome]:
        self._pass_answers_on()  # What has to be queued again comes before this.
        move = _Move(origin, name, is_down, asyncio.get_running_loop().create_future())
        self._queue(move)
        return move.answer

    def _queue(self, move: _Move) -> None:
        written = self._submit(move.origin, move.name, move.is_down)
        self._queued[written] = move, self._gateway.program
        written.add_done_callback(lambda _: self._pass_answers_on())

    def _pass_answers_on(self) -> None:
        """A reload swaps a waiting write's point for the new site's, which is read-only."""
        for written in [one for one in self._queued if one.done()]:
            move, program = self._queued.pop(written)
            refusal = written.result()
            is_swapped = program is not self._gateway.program
            if refusal and refusal.reason is Reason.READ_ONLY and is_swapped:
                self._queue(move)
            else:
                move.answer.set_result(refusal)

    def _submit(self, origin: Origin, name: str, is_down: bool) -> asyncio.Future[Outcome]:
        """The register is read-only to all else, so the panel has a writable view of its slot."""
        point = self._gateway.program.namespace.find(name)
        if point is None:
            return self._gateway.write(origin, [(name, is_down)])
        if name not in self._handles or self._handles[name][0] is not point:
            self._handles[name] = point, replace(point, writable=True)
        return self._gateway.write(origin, [(self._handles[name][1], is_down)])

    def _unknown(self, name: str) -> Outcome:
        known = [view.name for view in self.views()]
        if name in known:
            return None
        model = self._gateway.program.namespace.model.name
        fix = f"{model} has {', '.join(known) or 'no keys'}"
        return Refused(Reason.UNKNOWN_POINT, f"there is no key {shown(name)}", fix)

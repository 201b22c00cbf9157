"""The password, and whether DeviceCommunicationControl has silenced the device."""

import asyncio
import hmac
from collections.abc import Callable

from bacpypes3.errors import ExecutionError

from relaygate.adapters.bacnet import parts
from relaygate.adapters.bacnet.parent import Parent

ENABLE, DISABLE, DISABLE_INITIATION = range(3)
MAX_MINUTES = 65535
MINUTE_S = 60.0


class Control:
    def __init__(self, parent: Parent, password: str | None = None) -> None:
        self.state = ENABLE
        self.password = password
        self.on_silence: Callable[[], None] = lambda: None
        self.may_initiate = asyncio.Event()
        self.may_initiate.set()
        self._parent = parent
        self._timer: asyncio.TimerHandle | None = None

    def check_password(self, given: str | None, who: str) -> None:
        attempt = str.encode(given or "", errors="replace")  # The library's text has its own.
        if not self.password or not hmac.compare_digest(
            attempt, self.password.encode(errors="replace")
        ):
            self._parent.incident(parts.DEVICE, "wrong passwords", f"{who} gave a wrong password")
            raise ExecutionError("security", "passwordFailure")

    def switch(self, state: int, minutes: int, cause: str) -> None:
        """With 0 minutes, it lasts until the next request or restart."""
        if self._timer:
            self._timer.cancel()
        was, self.state = self.state, state
        span = f" for {minutes} min" if minutes else ""
        if state == DISABLE:
            self._parent.send("fail", parts.SERVICES, f"communication is disabled{span}, {cause}")
        else:
            self._parent.send("ok", parts.SERVICES, "requests are answered")
        if state == DISABLE_INITIATION:
            text = f"sending unasked is disabled{span}, {cause}"
            self._parent.send("warn", parts.SERVICES, "silenced", text)
        elif was == DISABLE_INITIATION:
            self._parent.send("clear", parts.SERVICES, "silenced", "")
        if state == ENABLE:
            self.may_initiate.set()
            if was != ENABLE:
                self._parent.note(parts.DEVICE, f"communication is enabled again, {cause}")
            return
        self.may_initiate.clear()
        self.on_silence()
        if minutes:
            self._timer = asyncio.get_running_loop().call_later(
                minutes * MINUTE_S, self.switch, ENABLE, 0, "as the time is up"
            )

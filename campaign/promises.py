"""What must hold through the faults. Each check raises `Broken`."""

import asyncio
import re
import shutil
import sqlite3
import tempfile
import time
from collections import Counter
from contextlib import closing
from pathlib import Path

from campaign.world import WAYS_IN
from tests.support.modems import BACKUP
from tests.support.waiting import until

RECOVERY_S = 120


class Broken(Exception):
    pass


def require(is_kept, complaint):
    if not is_kept:
        raise Broken(complaint)


class Writes:
    def __init__(self, users):
        self._users = users
        self._lost = dict(users.sent)

    def forget(self):
        """Their file has been destroyed."""
        self._lost = dict(self._users.sent)

    async def check(self):
        """Call it after a start, before anybody writes again."""
        users, promised = self._users, dict(self._users.acknowledged)
        points = (await users.world.ask("get", points=[f"by_{way}" for way in WAYS_IN]))["points"]
        for way in WAYS_IN:
            value = points[f"by_{way}"]["value"]
            complaint = f"by_{way} is {value} after a kill, but {promised[way]} was acknowledged"
            least = promised[way] if promised[way] > self._lost[way] else 0
            require(least <= value <= users.sent[way], complaint)


class Messages:
    def __init__(self, users):
        self._dashboard = users.dashboard
        self._data_dir = users.world.gateway.data_dir
        self.stored = {}
        """By `seq`: what was found waiting on the disk after a kill."""
        self._lost_files = 0

    def note_stored(self):
        """It reads a copy, so that the gateway finds the files as the kill left them."""
        with tempfile.TemporaryDirectory() as folder:
            for file in self._data_dir.glob("outbox.db*"):
                shutil.copy(file, folder)
            with closing(sqlite3.connect(Path(folder) / "outbox.db")) as copy:
                if copy.execute("SELECT 1 FROM sqlite_master").fetchone():
                    rows = copy.execute("SELECT seq, payload FROM messages WHERE payload NOT NULL")
                    self.stored.update({seq: hash(payload) for seq, payload in rows})

    def forget(self):
        self._lost_files += 1

    def check(self):
        """Call it once the backlog has drained."""
        arrived = self._dashboard.payloads
        lost = [seq for seq, payload in self.stored.items() if payload not in arrived.get(seq, ())]
        require(not lost, f"these stored messages never arrived: {lost[:20]}")
        reused = [seq for seq, payloads in arrived.items() if len(payloads) > 1]
        require(not reused, f"these numbers were given to two messages: {reused[:20]}")
        gaps = [seq for seq in arrived if seq > 1 and seq - 1 not in arrived]
        require(len(gaps) <= self._lost_files, f"the messages before these are missing: {gaps}")


def check_texts(log):
    written = Counter(re.findall(r"write: by_sms = (\d+) from sms", log))
    require(written, "no text was obeyed at all")
    twice = [value for value, count in written.items() if count > 1]
    require(not twice, f"these texts were obeyed twice: {twice}")


class Alarms:
    """The fault is a pulse, so nothing but the disk can bring its alarm back."""

    def __init__(self, world):
        self._world = world
        self._open_since = None
        self.checked = 0

    async def raise_anew(self):
        """Call it while all is well. It returns once the text and the mail have arrived."""
        world, self._open_since = self._world, None
        await world.ask("ack", alarms=[], all=True)
        await until(self._is_idle, "the alarm to be idle")
        world.mail_server.mails.clear()
        world.modem.received.clear()
        world.device.discrete[0] = 1
        await until(lambda: world.modem.texts_to(BACKUP), "the alarm's text")
        await until(lambda: world.mail_server.mails, "the alarm's mail")
        world.device.discrete[0] = 0
        self._open_since = (await self._view())["since"]

    def forget(self):
        self._open_since = None

    async def check(self):
        async def is_read():
            return (await self._world.ask("status"))["parts"]["alarms"]["state"] == "ok"

        if self._open_since is not None:
            await until(is_read, "the alarms to be read")
            view = await self._view()
            # A clock that has jumped ahead uses up the time for an answer. The alarm stays open.
            is_open = view["state"] in ("escalating", "unanswered")
            is_open &= view["since"] == self._open_since
            require(is_open, f"the alarm of {self._open_since} is not open after a kill: {view}")
            self.checked += 1

    async def _view(self):
        return (await self._world.ask("ack", alarms=[], all=False))["alarms"][0]

    async def _is_idle(self):
        return (await self._view())["state"] == "idle"


async def recovery(users):
    """Returns once everything works: the seconds that took, and what came last."""
    began, before, last = time.monotonic(), dict(users.successes), ""
    while left := await _complaints(users, before):
        last = "; ".join(left)
        require(time.monotonic() < began + RECOVERY_S, f"no recovery: {last}")
        await asyncio.sleep(0.1)
    return time.monotonic() - began, last


async def _complaints(users, successes_before):
    """What has yet to recover."""
    world, status = users.world, await users.world.ask("status")
    if status is None or status["state"] != "running":
        return ["the gateway does not run"]
    found = [
        f"{name}: {part['state']}: {part['last_error']}"
        for name, part in status["parts"].items()
        # A damaged file is shown until the next start.
        if part["state"] != "ok" and "put aside" not in part["last_error"]
    ]
    found += [f"no write by {w}" for w in WAYS_IN if users.successes[w] < successes_before[w] + 1]
    count = world.device.holding[0] << 16 | world.device.holding[1]
    if count < users.acknowledged["command"] - 10:
        found.append(f"the device's output is {count}")
    for name in ("io.level", "meter.flow"):
        if (world.device.input[0] - users.dashboard.values.get(name, -100)) % 60_000 > 40:
            found.append(f"{name} is stale on the dashboard")
    return found

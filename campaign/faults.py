"""Kills a gateway again and again, amid other faults, and checks that it keeps its promises.

The seed fixes the faults, their order and their times. How they fall among the gateway's own work
differs from run to run.
"""

import argparse
import asyncio
import itertools
import logging
import random
import sys
from collections import Counter
from contextlib import AsyncExitStack

from campaign import promises
from campaign.mishaps import MISHAPS, STATE_FILES, clock_environment, damage
from campaign.promises import Broken, require
from campaign.users import users_of
from campaign.world import isolate, world
from tests.support.processes import RELAYGATE
from tests.support.waiting import until

SHARE_DURING_START = 0.15
KILLS_PER_ROUND = 4


class Campaign:
    def __init__(self, users, seed):
        self.users, self.world = users, users.world
        self.chance = chance = random.Random(seed)
        self.writes, self.messages = promises.Writes(users), promises.Messages(users)
        self.alarms = promises.Alarms(self.world)
        self.counts = Counter()
        self.slowest_recovery = 0.0, ""
        self._environment = clock_environment(self.world)
        # Each comes once before any comes again, so a short run meets them all.
        self._mishaps = itertools.chain.from_iterable(
            chance.sample(MISHAPS, len(MISHAPS)) for _ in itertools.count()
        )
        self._state_files = itertools.cycle(chance.sample(STATE_FILES, len(STATE_FILES)))

    async def run(self, kills):
        await self._start()
        await self._recover()
        while self.counts["kill"] < kills:
            await self.alarms.raise_anew()
            async with AsyncExitStack() as faults:
                await self._add_mishaps(faults)
                await self._pause(3)
            await self._recover()
            async with AsyncExitStack() as faults:
                await self._add_mishaps(faults)
                for _ in range(KILLS_PER_ROUND - 1):
                    await self._pause(1.5)
                    await self._kill_and_start()
            await self._recover()
            await self._pause(1)
            await self._kill_and_start(next(self._state_files))
            await self._recover()
        await self._finish()

    async def _add_mishaps(self, faults):
        for mishap in dict.fromkeys(itertools.islice(self._mishaps, self.chance.randint(2, 3))):
            await self._pause(0.3)
            await faults.enter_async_context(mishap(self.world, self.chance))
            self._note(mishap.__name__.replace("_", " "))

    async def _pause(self, longest_s):
        await asyncio.sleep(self.chance.uniform(0, longest_s))

    async def _kill_and_start(self, damaged=None):
        await self._kill()
        if damaged:
            damage(self.world.gateway.data_dir / damaged, self.chance)
            self._note(f"damaged {damaged}")
            lost = {"state.db": self.writes, "outbox.db": self.messages, "alarms.db": self.alarms}
            if damaged in lost:
                lost[damaged].forget()
        if damaged != "outbox.db":
            self.messages.note_stored()
        if self.chance.random() < SHARE_DURING_START:
            await self._spawn()
            await self._pause(1.5)
            await self._kill()
        await self._start()

    async def _kill(self):
        gateway = self.world.gateway
        require(gateway.process.returncode is None, "the gateway has ended by itself")
        await gateway.kill()
        self.users.may_write.clear()
        self._note("kill")

    async def _spawn(self):
        gateway = self.world.gateway
        await gateway.spawn(RELAYGATE, "run", gateway.site_file, env=self._environment)

    async def _start(self):
        await self._spawn()
        await until(lambda: self.world.ask("status"), "the gateway to start")
        await self.writes.check()
        await self.alarms.check()
        self.users.may_write.set()

    async def _recover(self):
        self.slowest_recovery = max(self.slowest_recovery, await promises.recovery(self.users))
        self._note("recovery")

    async def _finish(self):
        gateway, newest = self.world.gateway, max(self.messages.stored, default=0)
        await until(lambda: max(self.users.dashboard.payloads) > newest, "the backlog to drain")
        require(await gateway.terminate() == 0, "the gateway did not stop cleanly")
        self.messages.check()
        promises.check_texts(gateway.log)
        require("Traceback" not in gateway.log, gateway.log.partition("Traceback")[2][:2000])

    def _note(self, what):
        self.counts[what] += 1
        with self.world.gateway.log_file.open("a") as log:
            log.write(f"--- {what}\n")

    def report(self):
        print(", ".join(f"{what} {count}" for what, count in sorted(self.counts.items())))
        writes = ", ".join(f"{way} {count}" for way, count in self.users.successes.items())
        print(f"acknowledged writes: {writes}")
        print(f"messages: {len(self.users.dashboard.payloads)} arrived, of which", end=" ")
        print(f"{len(self.messages.stored)} were on the disk at a kill")
        print(f"an alarm was found open after {self.alarms.checked} starts")
        print("the slowest recovery took {:.1f} s ({})".format(*self.slowest_recovery))


async def _run(seed, kills):
    async with world() as made, users_of(made) as users:
        campaign = Campaign(users, seed)
        try:
            await campaign.run(kills)
        except (Broken, AssertionError) as error:
            lines = [line for line in made.gateway.log.splitlines() if "info    write:" not in line]
            print(*lines[-100:], sep="\n")
            print(f"BROKEN with seed {seed}: {error}")
            return 1
        finally:
            campaign.report()
    print("every promise was kept")
    return 0


def main():
    parser = argparse.ArgumentParser(prog="python -m campaign.faults", description=__doc__)
    parser.add_argument("--seed", type=int, default=1)
    parser.add_argument("--kills", type=int, default=200, help="at least this many")
    arguments = parser.parse_args()
    isolate()
    logging.disable(logging.ERROR)  # The peers complain of every fault.
    return asyncio.run(_run(arguments.seed, arguments.kills))


if __name__ == "__main__":
    sys.exit(main())

"""Notices files that are deleted under a running gateway, and has them written anew."""

import asyncio
from functools import partial

from relaygate.adapters.contract import Service
from relaygate.adapters.database import STORE_ERRORS, Store, stores_in
from relaygate.adapters.disk import DiskThread
from relaygate.adapters.health import Health, explain
from relaygate.gateway.control.server import ControlServer
from relaygate.gateway.data_dir import DataDirLock, InUse

CHECK_INTERVAL_S = 2.0


class DataDirCheck(Service):
    """A store checks its file at each commit, but one that is idle would not notice."""

    name = "data directory"

    def __init__(self, lock: DataDirLock, control: ControlServer, health: Health) -> None:
        self._lock = lock
        self._control = control
        self._health = health
        self._thread = DiskThread(health, slowness=6)

    async def run(self) -> None:
        try:
            while True:
                await self._check()
                await asyncio.sleep(CHECK_INTERVAL_S)
        finally:
            self._thread.close()

    async def _check(self) -> None:
        stores = stores_in(self._lock.path)
        try:
            has_socket = await self._thread.write(partial(self._check_files, stores))
        except (*STORE_ERRORS, InUse) as error:
            self._health.fail(f"cannot write what was deleted from it anew: {explain(error)}")
            return
        if not has_socket:
            self._control.listen_anew()
        for path in (store.path for store in stores if store.was_rewritten):
            message = f"{path} was deleted or replaced while in use, and has been written anew"
            self._health.warn(path.name, message)
        self._health.ok(f"{self._lock.path} is in place")

    def _check_files(self, stores: list[Store]) -> bool:
        self._lock.renew()
        for store in stores:
            store.check_file()
        return self._control.is_reachable()

"""`relaygate run`."""

import asyncio
import logging
import signal
from argparse import ArgumentParser, Namespace
from pathlib import Path

from relaygate.adapters import open_files
from relaygate.adapters.contract import Origin
from relaygate.adapters.database import NewerFormat
from relaygate.config.problems import ConfigError, Invalid
from relaygate.gateway import scan_loop
from relaygate.gateway.collector import collector_paused, freeze_site, use_one_heap
from relaygate.gateway.commands import FINE, Failure, options
from relaygate.gateway.data_dir import InUse
from relaygate.gateway.logs import logging_to_stderr
from relaygate.gateway.runtime import Gateway
from relaygate.gateway.site import Site, load_site
from relaygate.gateway.systemd import Notifier

log = logging.getLogger("relaygate")
_AS_GATEWAY = {"part": "gateway"}


def add_run(parser: ArgumentParser) -> None:
    options.add_site(parser)
    options.add_data_dir(parser)
    options.add_logging(parser)


def do_run(arguments: Namespace) -> int:
    chosen = options.Options(arguments)
    open_files.raise_limit()
    use_one_heap()
    signal.signal(signal.SIGHUP, signal.SIG_IGN)  # Until it can be obeyed, it must not kill.
    # In a list, so that nothing here keeps it alive after a reload.
    with collector_paused():
        sites = [load_site(chosen.site)]
        freeze_site()
    with logging_to_stderr(chosen.log_level, chosen.log_format):
        for warning in sites[0].warnings:
            log.warning("%s", warning.as_line(), extra={"part": "site"})
        try:
            scan_loop.run(_run(sites, chosen.data_dir))
        except InUse as error:
            raise Failure(str(error)) from None
        except NewerFormat as error:
            raise Invalid(str(error), "upgrade relaygate, or use another data directory") from None
    return FINE


def stop_signal() -> asyncio.Event:
    """An event that SIGTERM and SIGINT set."""
    stop = asyncio.Event()
    loop = asyncio.get_running_loop()
    for number in (signal.SIGTERM, signal.SIGINT):
        loop.add_signal_handler(number, stop.set)
    return stop


async def _run(sites: list[Site], data_dir: Path) -> None:
    stop, hang_up = stop_signal(), asyncio.Event()
    asyncio.get_running_loop().add_signal_handler(signal.SIGHUP, hang_up.set)
    async with Gateway(sites.pop(), data_dir).running() as gateway:
        reloading = asyncio.create_task(_reload_at(hang_up, gateway))
        systemd = Notifier()
        gateway.around_reload = systemd.reloading
        systemd.ready()
        feeding = asyncio.create_task(systemd.feed_watchdog(lambda: gateway.cycle.is_stalled))
        await stop.wait()
        systemd.stopping()
        feeding.cancel()
        reloading.cancel()
        log.info("stopping", extra=_AS_GATEWAY)
    log.info("stopped", extra=_AS_GATEWAY)


async def _reload_at(hang_up: asyncio.Event, gateway: Gateway) -> None:
    while await hang_up.wait():
        hang_up.clear()
        try:
            await gateway.reload(Origin("signal", "SIGHUP"))
        except ConfigError:
            pass  # The gateway has logged each error.
        except Invalid as error:
            log.warning("not reloaded: %s", error.message, extra=_AS_GATEWAY)

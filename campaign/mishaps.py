"""What goes wrong around a gateway. Each is a context: the fault lasts while it is entered."""

import asyncio
import errno
import os
import signal
from contextlib import asynccontextmanager
from datetime import UTC, datetime, timedelta
from pathlib import Path

from tests.support.bacnet import children_of
from tests.support.waiting import until

STATE_FILES = ("state.db", "outbox.db", "alarms.db", "sms.db", "email.db", "history.db")
CLOCK_JUMPS = ("-50y", "-400d", "-1h", "+1h", "+30d", "+10y")


def clock_environment(world):
    """With this, the gateway's wall clock is the machine's plus what a file says."""
    (library,) = Path("/usr/lib").glob("*/faketime/libfaketimeMT.so.1")
    _set_clock(world, "+0")
    return {
        **os.environ,
        "LD_PRELOAD": str(library),
        "FAKETIME_TIMESTAMP_FILE": str(world.folder / "clock"),
        "FAKETIME_CACHE_DURATION": "1",
        "FAKETIME_DONT_FAKE_MONOTONIC": "1",
        "FAKETIME_FORCE_MONOTONIC_FIX": "0",
        "NO_FAKE_STAT": "1",
    }


def _set_clock(world, offset):
    (world.folder / "clock.new").write_text(offset)
    (world.folder / "clock.new").rename(world.folder / "clock")


@asynccontextmanager
async def broker_restart(world, chance):
    await world.broker.terminate()
    yield
    await world.start_broker()


@asynccontextmanager
async def device_restart(world, chance):
    await world.device.stop()
    yield
    world.device.coil.clear()
    world.device.holding.clear()
    await world.device.start()


@asynccontextmanager
async def mail_server_restart(world, chance):
    world.mail_server.stop()
    yield
    await world.mail_server.start(tls="none")


@asynccontextmanager
async def broker_black_hole(world, chance):
    world.broker_link.black_hole()
    yield
    world.broker_link.black_hole(False)


@asynccontextmanager
async def device_black_hole(world, chance):
    world.device_link.black_hole()
    yield
    world.device_link.black_hole(False)


@asynccontextmanager
async def rs485_replug(world, chance):
    await world.meter.stop()
    await world.meter_line.unplug()
    yield
    await world.meter_line.plug()
    await world.meter.start()


@asynccontextmanager
async def mstp_replug(world, chance):
    await world.mstp_line.unplug()
    yield
    await world.mstp_line.plug()


@asynccontextmanager
async def modem_replug(world, chance):
    world.modem.unplug()
    yield
    world.modem.plug()


@asynccontextmanager
async def undeletable_texts(world, chance):
    world.modem.texts.can_delete = False
    yield
    world.modem.texts.can_delete = True


@asynccontextmanager
async def full_disk(world, chance):
    """What the gateway frees is taken too."""
    ballast = world.gateway.data_dir / "ballast"

    async def fill():
        while True:
            try:
                os.write(descriptor, bytes(2**20))
            except OSError as error:
                assert error.errno == errno.ENOSPC
                await asyncio.sleep(0.05)

    descriptor = os.open(ballast, os.O_WRONLY | os.O_CREAT)
    filling = asyncio.create_task(fill())
    yield
    filling.cancel()
    os.close(descriptor)
    ballast.unlink()


@asynccontextmanager
async def clock_jump(world, chance):
    async def has_jumped():
        shown = datetime.fromisoformat((await world.ask("status"))["time"])
        return abs(shown - datetime.now(UTC)) > timedelta(minutes=30)

    _set_clock(world, chance.choice(CLOCK_JUMPS))
    await until(has_jumped)
    yield
    _set_clock(world, "+0")


@asynccontextmanager
async def bacnet_process_killed(world, chance):
    children = children_of(world.gateway.process.pid)
    if victim := children.get(chance.choice(["device", "mstp"])):
        os.kill(victim, signal.SIGKILL)
    yield


@asynccontextmanager
async def reload(world, chance):
    """The new site has its points in other places."""
    spare = "".join(f"\n  spare{n}: {{initial: {n}}}" for n in range(chance.randrange(5)))
    world.gateway.site_file.write_text(world.site().replace("\npoints:", f"\npoints:{spare}"))
    world.gateway.process.send_signal(signal.SIGHUP)
    yield


MISHAPS = (
    *(broker_restart, device_restart, mail_server_restart, broker_black_hole, device_black_hole),
    *(rs485_replug, mstp_replug, modem_replug, undeletable_texts),
    *(full_disk, clock_jump, bacnet_process_killed, reload),
)


def damage(file, chance):
    """Leave it empty, cut in half, or with noise at its start. Its log goes with it."""
    content = file.read_bytes()
    noisy = chance.randbytes(200) + content[200:]
    file.write_bytes(chance.choice([b"", content[: len(content) // 2], noisy]))
    for suffix in ("-wal", "-shm"):
        Path(f"{file}{suffix}").unlink(missing_ok=True)

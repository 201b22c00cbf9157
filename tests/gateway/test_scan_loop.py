import asyncio
import socket
import threading
import time

from relaygate.block_runtime.rest import CLOCK_STEP_MS
from relaygate.gateway import scan_loop
from relaygate.gateway.cycle import Cycle
from tests.support.gateways import InProcess
from tests.support.sites import site_from
from tests.support.waiting import until


def ticking(callback, period_s=0.001):
    loop = asyncio.get_running_loop()

    def tick():
        loop.scan_timer.call_at(loop.time() + period_s, tick)
        callback()

    loop.scan_timer.call_at(loop.time(), tick)
    return loop


def test_what_a_scan_schedules_runs_before_the_next_scan():
    async def main():
        events, done = [], asyncio.Event()

        def scan():
            events.append("scan")
            if len(events) == 3:
                loop.call_soon(events.append, "soon")
            elif len(events) == 6:
                loop.call_later(0, events.append, "timer")
            elif len(events) == 9:
                done.set()

        loop = ticking(scan)
        await done.wait()
        return events

    assert scan_loop.run(main())[:8] == [*["scan"] * 3, "soon", "scan", "scan", "timer", "scan"]


def test_sockets_threads_and_timers_are_served_between_slow_scans():
    async def main():
        loop = ticking(lambda: None, period_s=3600)
        near, far = socket.socketpair()
        near.setblocking(False)
        threading.Timer(0.01, far.send, [b"x"]).start()
        with near, far:
            heard = await loop.sock_recv(near, 1)
        await asyncio.sleep(0.01)
        return heard, await asyncio.to_thread(int, "7")

    assert scan_loop.run(main()) == (b"x", 7)


def test_neither_a_busy_loop_nor_overlong_scans_starve_the_other():
    async def main():
        scans = []
        ticking(lambda: scans.append(1), period_s=-1)
        await asyncio.sleep(0.01)
        before = len(scans)
        for _ in range(50):
            await asyncio.sleep(0)
        return len(scans) - before

    assert scan_loop.run(main()) == 50


def test_a_scan_that_raises_is_reported_and_the_next_one_runs(caplog):
    async def main():
        scans = asyncio.Queue()
        loop = ticking(lambda: (scans.put_nowait(1), 1 / 0))
        await scans.get()
        await scans.get()
        loop.scan_timer.cancel()

    scan_loop.run(main())
    assert caplog.text.count("the scan failed") >= 2


def test_an_idle_gateway_leaves_cycles_out_and_its_timers_do_not_notice(tmp_path):
    site = site_from("blocks: {late: {type: on_delay, trg: F1, t: 300ms}}")

    async def main():
        async with InProcess(site, tmp_path).running() as gateway:
            statistics = gateway.cycle.statistics
            while statistics.rested < 30:  # noqa: ASYNC110
                await asyncio.sleep(0.25)
            began = time.monotonic()
            await gateway.set("F1", True)
            await until(lambda: gateway.value("late"))
            return time.monotonic() - began

    assert scan_loop.run(main()) >= 0.29


def test_a_rest_ends_when_anything_happens_and_its_time_is_not_counted():
    async def main():
        elapsed, woken = [], []
        cycle = Cycle(100, lambda dt: (elapsed.append(dt), 3_600_000)[1], lambda: woken.append(1))
        cycle.start()
        await asyncio.sleep(1)
        before = len(elapsed)
        await until(lambda: len(elapsed) > before)
        cycle.stop()
        return elapsed, cycle.statistics, woken

    elapsed, statistics, woken = scan_loop.run(main())
    cycles = statistics.scans + statistics.missed - 1
    assert (sum(elapsed), statistics.rested > 0, bool(woken)) == (100 * cycles, True, True)


async def test_a_rest_ends_before_the_step_of_the_clock_that_a_schedule_could_act_on(tmp_path):
    host = InProcess(site_from("points: {Q1: {from: F1}}"), tmp_path).host
    for _ in range(10):
        host.scan(10, 0)
    ends = {now + host.scan(10, now) for now in range(CLOCK_STEP_MS)}
    assert ends == {CLOCK_STEP_MS - 1}

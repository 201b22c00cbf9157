"""A block that goes on without a part of its settings says so."""

from relaygate.gateway.health import monitor
from tests.support.waiting import until


async def test_a_cam_with_a_bad_time_is_in_the_status_until_it_is_corrected(start, monkeypatch):
    monkeypatch.setattr(monitor, "CHECK_INTERVAL_S", 0.02)
    gateway = await start("""
        points: {begin: {initial: 800, writable: true}}
        blocks: {lamp: {type: weekly_timer, cams: [{on: begin, off: 09:00}]}}
    """)
    await gateway.set("begin", 875)
    part = await until(lambda: gateway.status()["parts"].get("block lamp"))
    assert part["state"] == "ok"
    assert part["warnings"] == [
        "cam 1 is left out: begin is 875, which is not a time (21:05 is 2105)"
    ]
    await gateway.set("begin", 815)
    await until(lambda: not gateway.status()["parts"]["block lamp"]["warnings"])

"""What the device says of itself, its password, and its clock."""

import asyncio
from datetime import datetime
from unittest.mock import Mock

import pytest
from rusty_bacnet import BacnetRejectError, EnableDisable, ReinitializedState

from relaygate.adapters.bacnet.device import clock, control
from tests.support.bacnet import WHO_IS, refusal, with_ip
from tests.support.waiting import until

SITE = """
    timezone: Europe/Berlin
    bacnet:
      device: 1234
      IP
      allow_write: true
      password: sesame
      objects: {BV1: F1, AV1: {point: AF1, name: Kühler}}
"""
DATA_SHARING = {5: 5, 12: 12, 14: 14, 15: 15, 16: 16, 28: 38}
"""Confirmed service -> its bit in Protocol_Services_Supported."""
MANAGEMENT = {17: 17, 20: 20}
WHO_HAS_AND_WHO_IS, TIME_SYNCHRONIZATION = {33, 34}, {32, 36}
READ_NAME = "0005 01 0c 0c01400001 194d"
SESAME = "0700" + b"sesame".hex()


def communication_control(state):
    return f"0005 01 11 19{state:02x} 2d{SESAME}"


@pytest.mark.parametrize("is_open", [True, False])
async def test_the_device_claims_the_services_that_it_executes(serve, bms, raw, is_open):
    await serve(SITE if is_open else "bacnet: {device: 1234, IP}")
    confirmed = DATA_SHARING | MANAGEMENT if is_open else DATA_SHARING
    unconfirmed = WHO_HAS_AND_WHO_IS | TIME_SYNCHRONIZATION if is_open else WHO_HAS_AND_WHO_IS
    claimed = await bms.bits("DEV1234", "protocol_services_supported")
    assert claimed == {*confirmed.values(), *unconfirmed}
    known = {n for n in range(40) if await raw.ask(f"000501{n:02x}") != "600109"}
    assert known == set(confirmed)
    types = await bms.bits("DEV1234", "protocol_object_types_supported")
    assert types == {0, 1, 2, 3, 4, 5, 8, 13, 14, 19}
    if not is_open:
        with pytest.raises(BacnetRejectError):
            await bms.call("device_communication_control", EnableDisable.DISABLE, None, "")


async def test_who_is_and_who_has_are_answered_only_when_they_match(serve, raw):
    await serve(SITE)
    assert await raw.ask("1008 0a04d2 1a04d2") == "1000c4020004d22205c491002203e7"
    i_have = "1001c4020004d2c400800001750800" + "Kühler".encode().hex()
    assert await raw.ask("1007 2c00800001") == i_have
    assert await raw.ask("1007 3d0800" + "Kühler".encode().hex()) == i_have
    for unanswered in (
        "1008 0900 1a04d1",
        "1008 0900",
        "1007 2c00800002",
        "1007 0900 1901 2c00800001",
    ):
        raw.send(unanswered)
        assert await raw.is_quiet()


async def test_a_name_in_latin_1_that_is_labelled_utf_8_does_no_harm(serve, raw):
    await serve(SITE)
    name = "Kühler".encode("latin-1").hex()
    assert (await raw.ask(f"1007 3d0700{name}")).startswith("1001")
    assert await raw.ask(f"0005 01 0f 0c00800001 194d 3e750700{name}3f") == "50010f91029128"
    assert await raw.ask(f"0005 01 11 1901 2d0700{name}") == "5001119104911a"


async def test_communication_control_needs_the_password(serve, bms, raw, caplog):
    gateway = await serve(SITE)

    async def switch(state, password="sesame"):
        await bms.call("device_communication_control", state, None, password)

    for wrong in (None, "", "Sesame"):
        assert await refusal(switch(EnableDisable.DISABLE, wrong)) == "password_failure"
    await bms.subscribe("BV1")
    await until(lambda: bms.notified("BV1"))
    await switch(EnableDisable.DISABLE_INITIATION)
    await gateway.set("F1", 1)
    await bms.shows("BV1", 1)
    assert (await raw.ask(WHO_IS)).startswith("1000")
    await switch(EnableDisable.DISABLE)
    raw.send(WHO_IS)
    raw.send(READ_NAME)
    assert bms.notified("BV1") == [0]
    await switch(EnableDisable.ENABLE)
    assert await raw.is_quiet()
    await until(lambda: bms.notified("BV1") == [0, 1])
    await until(lambda: gateway.health("bacnet").counters["wrong passwords"] == 3)
    assert caplog.text.count("gave a wrong password") == 1
    assert "sesame" not in caplog.text.lower()


async def test_communication_comes_back_when_the_time_is_up(monkeypatch):
    monkeypatch.setattr(control, "MINUTE_S", 0.001)
    switch = control.Control(Mock(), "sesame")
    switch.switch(control.DISABLE, 2, "by a test")
    assert not switch.may_initiate.is_set()
    await asyncio.wait_for(switch.may_initiate.wait(), 30)
    assert switch.state == control.ENABLE


async def test_reinitializing_resets_the_device_and_leaves_the_program_alone(serve, bms):
    gateway = await serve(SITE)

    def reinitialize(state, password="sesame"):
        return bms.call("reinitialize_device", state, password)

    await bms.write("AV1", 7, 8)
    await bms.subscribe("AV1")
    await bms.out_of_service("BV1", True)
    await bms.call("device_communication_control", EnableDisable.DISABLE, 60, "sesame")
    assert await refusal(reinitialize(ReinitializedState.COLDSTART, "x")) == "password_failure"
    await reinitialize(ReinitializedState.WARMSTART)
    assert await bms.read("BV1", "out_of_service") is False
    assert not await bms.read("DEV1234", "active_cov_subscriptions")
    assert (await bms.read("AV1", "priority_array", 8), gateway.value("AF1")) == (7, 7)


async def test_other_states_than_a_start_are_refused_for_the_real_reason(serve, raw):
    await serve(SITE)
    not_supported, disabled = "5001149105912d", "50011491059153"
    for switch, error in [(2, not_supported), (1, disabled), (0, not_supported)]:
        assert await raw.ask(communication_control(switch)) == "200111"
        for state in range(2, 9):
            assert await raw.ask(f"0005 01 14 09{state:02x} 1d{SESAME}") == error


async def test_no_retry_and_no_segment_goes_out_while_disabled(serve, raw):
    gateway = await serve(SITE)
    assert await raw.ask("0005 01 05 0907 1c01400001 2901") == "200105"
    notification = await raw.receive()
    assert (await raw.ask("0200 02 0e 0c020004d2 1e 0908 1f")).startswith("3c02")
    raw.send(communication_control(1))
    while await raw.receive() != "200111":
        pass
    await until(lambda: gateway.is_good("bacnet.online") and not gateway.value("bacnet.online"))
    assert "communication is disabled" in gateway.health("bacnet services").last_error
    with pytest.raises(TimeoutError):
        async with asyncio.timeout(3.5):  # The APDU timeout is 3 s, and that of a segment 2 s.
            await raw.receive()
    assert await raw.ask(communication_control(0)) == "200111"
    assert (await raw.receive())[6:] == notification[6:]
    await until(lambda: gateway.value("bacnet.online"))


async def test_a_reload_keeps_the_silence_unless_nobody_could_end_it(serve, raw, port):
    gateway = await serve(SITE)
    site = with_ip(SITE, port)
    assert await raw.ask(communication_control(2)) == "200111"
    await gateway.change_to(site.replace("BV1: F1", "BV2: F1"))
    assert await raw.is_quiet()
    await until(lambda: gateway.health("bacnet services").warnings)
    assert await raw.ask(communication_control(1)) == "200111"
    await until(lambda: gateway.health("bacnet services").state == "failed")
    await gateway.change_to(site.replace("password: sesame", ""))
    await until(lambda: gateway.health("bacnet services").state == "ok")
    assert await raw.is_quiet() and not gateway.health("bacnet services").warnings


async def test_time_synchronization_sets_the_sites_clock_to_a_time_that_exists(serve, bms, raw):
    gateway = await serve(SITE)
    for date in ("ff010101", "8c021e01", "8c0d0101"):
        raw.send(f"1006 a4{date} b40c000000")
    await until(lambda: gateway.health("bacnet").counters["times refused"] == 3)
    assert gateway.program.image.value(gateway.program.clock_offset) == 0

    def site_time():
        return gateway.program.tick.local.strftime("%F %H")

    await bms.call("time_synchronization", (2040, 7, 2, 1), (12, 0, 0, 0))
    await until(lambda: site_time() == "2040-07-02 12")
    await bms.shows("DEV1234", True, "daylight_savings_status")
    assert await bms.read("DEV1234", "utc_offset") == -60
    assert (await bms.read("DEV1234", "local_time"))[0] == 12
    await bms.call("utc_time_synchronization", (2041, 1, 1, 2), (23, 0, 0, 0))
    await until(lambda: site_time() == "2041-01-02 00")
    await bms.shows("DEV1234", (2041, 1, 2, 3), "local_date")


@pytest.mark.parametrize("now", ["2026-10-25T00:29:00Z", "2026-10-25T01:29:00Z"])
def test_the_hour_that_comes_twice_does_not_move_the_clock_by_an_hour(monkeypatch, now):
    monkeypatch.setattr(clock.time, "time", datetime.fromisoformat(now).timestamp)
    berlin = clock.Clock("Europe/Berlin", 0)
    assert berlin.offset_for((126, 10, 25, 7), (2, 30, 0, 0), is_utc=False) == 60_000

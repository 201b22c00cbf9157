"""A subscription that is refused, unanswered or forgotten, and messages that come twice."""

import pytest

from relaygate.adapters.mqtt import subscriptions
from tests.support.mqtt_broker import DROP, HANG_UP
from tests.support.mqtt_outbox import DATA, site
from tests.support.mqtt_site import PREFIX, is_online, warnings, with_blocks
from tests.support.waiting import until

pytestmark = pytest.mark.usefixtures("quick")
both_versions = pytest.mark.parametrize("version", ["3.1.1", "5"])
WEATHER = "weather: {type: mqtt_subscribe, topic: w, point: outside}"
COUNT = "count: {type: up_down_counter, cnt: weather}"


@pytest.fixture
def renewing(monkeypatch):
    """Renewals come every 0.1 s, though the keep-alive is long."""
    monkeypatch.setattr(subscriptions, "renewal_period", lambda _: 0.1)


async def reading(start, faulty, options=""):
    faulty.send("w", "4", retain=True)
    gateway = await start(with_blocks(faulty.url, WEATHER, COUNT, connect=options))
    await until(lambda: gateway.is_good("outside") and is_online(gateway))
    return gateway


@both_versions
async def test_a_forgotten_subscription_is_renewed_and_brings_what_was_missed(
    start, faulty, renewing, version
):
    gateway = await reading(start, faulty, f"version: {version}")
    faulty.misbehave("forget")
    assert not faulty.send("w", "5", retain=True)
    await until(lambda: gateway.value("outside") == 5)
    assert len(faulty.logins) == 1


@both_versions
async def test_a_renewal_repeats_neither_a_retained_reading_nor_a_retained_command(
    start, broker, link, renewing, version
):
    await broker.publish("w", "4", "-r")
    await broker.publish(f"{PREFIX}/points/limit/set", "1", "-r")
    rest = "mqtt: {allow_write: true, retained_commands: limit}"
    text = with_blocks(link.url, WEATHER, COUNT, connect=f"version: {version}", rest=rest)
    gateway = await start(text)
    await until(lambda: (gateway.value("outside"), gateway.value("limit")) == (4, 1))
    await broker.publish(f"{PREFIX}/points/limit/set", "2", "-r")
    await broker.publish("w", "5")
    await until(lambda: (gateway.value("count.value"), gateway.value("limit")) == (2, 2))
    await gateway.set("limit", 3)
    renewals = link.sent_up.count(b"points/+/set")
    await until(lambda: link.sent_up.count(b"points/+/set") > renewals + 2)
    assert [gateway.value(name) for name in ("outside", "count.value", "limit")] == [5, 2, 3]
    assert gateway.is_good("outside")


@pytest.mark.parametrize(
    ("fault", "cause"),
    [
        ("stall", "no SUBACK for w"),
        ("no suback", "SUBACK"),
        ("refuse", "not authorized (no rights)"),
    ],
)
async def test_a_value_turns_bad_while_its_subscription_is_not_confirmed(
    start, faulty, renewing, monkeypatch, fault, cause
):
    monkeypatch.setattr(subscriptions, "RENEWAL_GRACE_S", 0.3)
    gateway = await reading(start, faulty, "version: 5")
    await gateway.change_to(with_blocks(faulty.url, WEATHER, COUNT, connect="version: 5"))
    faulty.misbehave(fault)
    await until(lambda: not gateway.is_good("outside") and not gateway.value("weather"))
    await until(lambda: cause in gateway.parts["mqtt broker"].last_error and not is_online(gateway))
    faulty.behave()
    await until(lambda: gateway.is_good("outside") and is_online(gateway))


async def test_stale_after_holds_through_a_reload(start, faulty):
    text = with_blocks(faulty.url, WEATHER.replace("}", ", stale_after: 1s}"))
    gateway = await start(text)
    await until(lambda: faulty.send("w", "4"))
    await until(lambda: gateway.value("outside") == 4)
    await gateway.change_to(text)
    await until(lambda: not gateway.is_good("outside") and not gateway.value("weather"))


async def test_a_subscription_without_a_suback_is_sent_again(start, faulty):
    faulty.judge_filter = lambda _: DROP if len(faulty.subscribed) == 1 else None
    await reading(start, faulty)


async def test_a_subscription_at_which_the_broker_hangs_up_does_not_stop_data(start, faulty):
    faulty.judge_filter = lambda _: HANG_UP
    gateway = await start(site(faulty.url))
    await until(lambda: faulty.json(DATA))
    await until(lambda: "points/+/set: it hangs up" in warnings(gateway))
    faulty.judge_filter = lambda _: None
    await until(lambda: faulty.send(f"{PREFIX}/points/limit/set", "1"))


async def test_a_read_only_site_needs_no_subscription(start, faulty):
    faulty.judge_filter = lambda _: (0x87, "")
    gateway = await start(site(faulty.url).replace("allow_write: true", "allow_write: false"))
    await until(lambda: len(faulty.subscribed) > 5)
    assert is_online(gateway)
    assert "refused a subscription" in warnings(gateway)


async def test_a_command_that_the_broker_delivers_again_is_done_once(start, faulty):
    gateway = await start(site(faulty.url))
    await until(lambda: faulty.session and faulty.session.filters)
    faulty.misbehave("repeat")
    for value in "112":
        faulty.send(f"{PREFIX}/points/limit/set", value)
    await until(lambda: gateway.value("limit") == 2)
    await gateway.stop()
    assert len(faulty.json(f"{PREFIX}/reply")) == 3

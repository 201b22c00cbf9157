"""What a reload does to the broker's connection and to the topics."""

import asyncio

import pytest

from tests.support.mosquitto import Mosquitto
from tests.support.mqtt_site import PREFIX, command, online, with_blocks
from tests.support.waiting import until


def site(url, points, options="allow_write: true"):
    return f"""
        name: well
        points: {{{points}}}
        mqtt: {{url: "{url}", {options}}}
    """


def connections(broker):
    return broker.log.count("as relaygate-well")


async def test_the_connection_stays_while_points_come_and_go(start, broker):
    gateway = await start(site(broker.url, "a: {initial: 1}, gone: {initial: 2}"))
    seen = await online(broker)
    await until(lambda: seen.texts(f"{PREFIX}/points/gone"))
    await gateway.change_to(site(broker.url, "b: {initial: 3, writable: true}, a: {initial: 1}"))
    assert (await command(broker, seen, "b", "4"))["ok"]
    await until(lambda: seen.values(PREFIX).get("b") == seen.latest(f"{PREFIX}/points/b") == 4)
    await until(lambda: seen.texts(f"{PREFIX}/points/gone") == ["2", ""])
    numbers = [data["seq"] for data in seen.json(f"{PREFIX}/data")]
    assert numbers == list(range(numbers[0], numbers[-1] + 1))
    assert (connections(broker), seen.texts(f"{PREFIX}/status")) == (1, ["online"])


async def test_taking_allow_write_away_holds_at_once(start, broker):
    gateway = await start(site(broker.url, ""))
    seen = await online(broker)
    await gateway.change_to(site(broker.url, "", "allow_write: false"))
    assert "read-only" in (await command(broker, seen, "F1", "1"))["reason"]
    assert connections(broker) == 1


async def test_a_retained_command_is_not_obeyed_again(start, broker):
    await broker.publish(f"{PREFIX}/points/AF1/set", "5", "-r")
    text = site(broker.url, "", "allow_write: true, retained_commands: [AF1]")
    gateway = await start(text)
    seen = await online(broker)
    await until(lambda: gateway.value("AF1") == 5)
    await gateway.set("AF1", 6)
    await gateway.change_to(text)
    await command(broker, seen, "F1", "1")
    assert gateway.value("AF1") == 6


async def test_another_broker_gets_the_sequence_where_the_first_left_it(start, broker, tmp_path):
    other = Mosquitto(tmp_path)
    await other.start()
    try:
        first, second = await broker.subscribe(), await other.subscribe()
        gateway = await start(site(broker.url, "a: {initial: 1}"))
        await until(lambda: first.values(PREFIX))
        await gateway.change_to(site(other.url, "a: {initial: 2}"))
        await until(lambda: second.values(PREFIX) == {"a": 2})
        await until(lambda: first.texts(f"{PREFIX}/status") == ["online", "offline"])
        assert [one.latest(f"{PREFIX}/data")["seq"] for one in (first, second)] == [1, 2]
    finally:
        await other.close()


async def test_blocks_keep_their_messages_and_a_changed_topic_turns_its_point_bad(start, broker):
    def blocks(topic):
        return with_blocks(
            broker.url,
            f"listen: {{type: mqtt_subscribe, topic: {topic}, point: outside}}",
            "say: {type: mqtt_publish, topic: hello, payload: once}",
        )

    seen = await broker.subscribe()
    gateway = await start(blocks("weather"))
    await until(lambda: gateway.value("listen.status") == 16 and gateway.value("say"))
    await broker.publish("weather", "21.5")
    await until(lambda: gateway.value("listen"))
    await gateway.change_to(blocks("weather"))
    assert [gateway.value(name) for name in ("cloud", "listen", "say")] == [True] * 3
    assert (gateway.value("outside"), gateway.is_good("outside")) == (21.5, True)
    await gateway.change_to(blocks("climate"))
    assert not gateway.is_good("outside")
    await until(lambda: gateway.value("listen.status") == 16)
    await broker.publish("climate", "2")
    await until(lambda: gateway.value("outside") == 2)
    assert (seen.texts("hello"), connections(broker)) == (["once"], 1)


async def test_home_assistant_hears_of_new_points_and_forgets_old_ones(start, broker):
    options, topic = "home_assistant: true", "homeassistant/sensor/relaygate_well/{}/config"
    gateway = await start(site(broker.url, "old: {initial: 1}", options))
    seen = await online(broker)
    await until(lambda: seen.texts(topic.format("old")))
    await gateway.change_to(site(broker.url, "new: {initial: 1}", options))
    await until(lambda: seen.texts(topic.format("new")) and "" in seen.texts(topic.format("old")))


@pytest.mark.parametrize("options", ["keepalive: 20s", "point_topics: false"])
async def test_topics_are_cleared_whatever_else_changes(start, broker, options):
    gateway = await start(site(broker.url, "gone: {initial: 2}"))
    seen = await online(broker)
    await until(lambda: seen.texts(f"{PREFIX}/quality/gone"))
    await gateway.change_to(site(broker.url, "", options))
    await until(lambda: seen.texts(f"{PREFIX}/quality/gone") == ["good", ""])


async def test_no_change_is_lost_between_two_connections(start, broker):
    point = "a: {initial: 0, writable: true}"
    gateway = await start(site(broker.url, point))
    seen, value = await online(broker), 0
    reloading = asyncio.create_task(gateway.change_to(site(broker.url, point, "keepalive: 20s")))
    while not reloading.done():
        value += 1
        await gateway.set("a", value)
    await until(lambda: seen.values(PREFIX).get("a") == value)
    assert {data["values"]["a"] for data in seen.json(f"{PREFIX}/data")} >= {*range(1, value)}


async def test_retained_messages_are_fetched_for_an_edit_that_needs_them(start, broker):
    await broker.publish(f"{PREFIX}/points/AF1/set", "5", "-r")
    await broker.publish("weather", "21", "-r")
    block = "    blocks: {listen: {type: mqtt_subscribe, topic: weather, point: outside}}"
    gateway = await start(site(broker.url, "outside: {type: int}") + block)
    await until(lambda: gateway.is_good("outside"))
    options = "allow_write: true, retained_commands: [AF1]"
    await gateway.change_to(site(broker.url, "outside: {type: float}", options) + block)
    await until(lambda: gateway.is_good("outside") and gateway.value("AF1") == 5)

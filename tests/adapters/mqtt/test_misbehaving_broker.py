"""Three properties that hold for any sequence of a broker's faults."""

import sqlite3
from collections import Counter
from contextlib import closing

import pytest

from relaygate.adapters.mqtt import subscriptions
from tests.support.mqtt_outbox import DATA, first_copies, set_aside, waiting
from tests.support.mqtt_site import PREFIX, is_online
from tests.support.waiting import until

STEPS = 25


class Plant:
    """It changes a point, sends a command and a retained reading."""

    def __init__(self, gateway, broker):
        self.gateway, self.broker = gateway, broker
        self.number = 0

    async def step(self):
        gateway, broker = self.gateway, self.broker
        self.number += 1
        broker.send("weather", str(self.number), retain=True)
        broker.send(f"{PREFIX}/points/order/set", str(self.number))
        await gateway.set("level", self.number)

    def is_current_or_bad(self):
        return self.gateway.value("outside") == self.number or not self.gateway.is_good("outside")


@pytest.fixture(params=["3.1.1", "5"])
async def plant(request, start, faulty, quick, fault_seed, monkeypatch):
    monkeypatch.setattr(subscriptions, "renewal_period", lambda _: 0.2)
    monkeypatch.setattr(subscriptions, "RENEWAL_GRACE_S", 0.4)
    monkeypatch.setattr("relaygate.adapters.mqtt.sending.pacing.FIRST_HOLD_S", 0.1)
    faulty.delay_s = 0.03
    gateway = await start(f"""
        name: well
        points:
          level: {{initial: 0, writable: true}}
          order: {{initial: 0, writable: true}}
          outside: {{type: int}}
        blocks:
          weather: {{type: mqtt_subscribe, topic: weather, point: outside}}
        mqtt:
          url: {faulty.url}
          version: {request.param}
          timeout: 1s
          keepalive: 2s
          allow_write: true
          outbox: {{commit_interval: 20ms}}
    """)
    await until(lambda: is_online(gateway))
    return Plant(gateway, faulty)


async def test_no_stale_value_is_good_and_nothing_is_lost_or_done_twice(plant):
    gateway, broker = plant.gateway, plant.broker
    for _ in range(4):
        print(broker.misbehave(), broker.chance)
        for _ in range(broker.random.randrange(STEPS)):
            await plant.step()
        await until(plant.is_current_or_bad)
    broker.behave()

    async def has_recovered():
        await plant.step()
        return gateway.is_good("outside") and gateway.value("order") == plant.number

    await until(has_recovered)
    await until(lambda: broker.values(DATA).get("level") == plant.number and not waiting(gateway))
    await until(lambda: broker.retained.get(f"{PREFIX}/points/level") == b"%d" % plant.number)
    await until(lambda: broker.retained.get(f"{PREFIX}/status") == b"online")
    await until(lambda: gateway.value("outside") == plant.number and gateway.is_good("outside"))
    await until(lambda: is_online(gateway) and gateway.value("gateway.ok"))
    await gateway.stop()

    arrived = first_copies(broker.json(DATA))
    assert sorted(arrived) == list(range(1, len(arrived) + 1))
    levels = [data["values"].get("level") for _, data in sorted(arrived.items())]
    assert [level for level in levels if level] == list(range(1, plant.number + 1))
    assert DATA not in [entry["topic"] for entry in set_aside(gateway.data_dir)]
    with closing(sqlite3.connect(gateway.data_dir / "state.db")) as connection:
        done = Counter(connection.execute("SELECT value FROM audit WHERE origin = 'mqtt'"))
    assert set(done.values()) == {1}


async def test_a_broker_that_takes_nothing_shows_as_failed_until_it_behaves(plant):
    gateway, broker = plant.gateway, plant.broker
    await plant.step()
    broker.misbehave(broker.random.choice(("drop", "close", "refuse", "stall", "no puback")))

    async def has_failed():
        await plant.step()
        return gateway.parts["mqtt outbox"].state == "failed" and is_online(gateway) is False

    await until(has_failed)
    assert not gateway.value("gateway.ok")
    broker.behave()
    await until(lambda: is_online(gateway) and gateway.value("gateway.ok") and not waiting(gateway))

"""A small site, and its outbox on disk."""

import json
import sqlite3
from contextlib import closing

from relaygate.adapters.mqtt.outbox_store import OutboxStore
from tests.support.mqtt_site import PREFIX

DATA = f"{PREFIX}/data"


def site(url, options=""):
    return f"""
        name: well
        points:
          limit: {{initial: 0, writable: true}}
          note: {{type: text, writable: true}}
        mqtt: {{url: "{url}", allow_write: true, {options}}}
    """


def stored(data_dir):
    """The messages on disk, by `seq`."""
    with closing(sqlite3.connect(f"file:{data_dir}/outbox.db?mode=ro", uri=True)) as connection:
        return dict(connection.execute("SELECT * FROM messages WHERE payload NOT NULL"))


def body(number, padding=0):
    values = {"limit": number, "note": "x" * padding}
    return json.dumps({"time": "2026-03-01T12:00:00.000Z", "values": values, "bad": []}).encode()


def fill(data_dir, count, padding=0):
    data_dir.mkdir(exist_ok=True)
    with closing(OutboxStore(data_dir, 10**9)) as store:
        store.write([body(number, padding) for number in range(count)], 0, 0)


def waiting(gateway):
    return gateway.health("mqtt outbox").counters["waiting"]


def disk_bytes(data_dir):
    return sum(file.stat().st_size for file in data_dir.glob("outbox.db*"))


def large_site(url, options="", count=200):
    """Its snapshot has about 20 bytes for each point."""
    points = "".join(f"\n          measurement_{n}: {{initial: {n}}}" for n in range(count))
    return site(url, options).replace("points:", "points:" + points, 1)


def set_aside(data_dir):
    file = data_dir / "mqtt-set-aside.jsonl"
    return [json.loads(line) for line in file.read_text().splitlines()] if file.exists() else []


def first_copies(messages):
    """By `seq`, in their order of arrival. No number may stand for two contents."""
    found = {}
    for data in messages:
        assert found.setdefault(data["seq"], data) == data
    return found

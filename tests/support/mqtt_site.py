"""Talking to a site named `well` through a broker."""

import logging

from tests.support.waiting import until

PREFIX = "relaygate/well"


async def online(broker):
    """A subscriber to everything, once the gateway is there."""
    seen = await broker.subscribe()
    await until(lambda: seen.texts(f"{PREFIX}/status")[-1:] == ["online"])
    return seen


async def command(broker, seen, name, payload, *flags):
    """The reply."""
    before = len(seen.texts(f"{PREFIX}/reply"))
    await broker.publish(f"{PREFIX}/points/{name}/set", payload, *flags)
    return (await until(lambda: seen.json(f"{PREFIX}/reply")[before:]))[0]


def complaints(caplog):
    """The warnings and errors of the MQTT parts."""
    return [
        record.getMessage()
        for record in caplog.records
        if record.levelno >= logging.WARNING and getattr(record, "part", "").startswith("mqtt")
    ]


def with_blocks(url, *blocks, connect="", rest=""):
    lines = "".join(f"\n          {line}" for line in blocks)
    return f"""
        name: well
        points:
          outside: {{type: float, min: -50, max: 60}}
          limit: {{initial: 800, max: 1000, writable: true}}
          note: {{type: text, writable: true}}
          AQ1: {{from: limit}}
        blocks:
          cloud: {{type: mqtt_connect, url: "{url}", {connect}}}{lines}
        {rest}
    """


def warnings(gateway):
    return "\n".join(line for part in gateway.parts.values() for line in part.warnings.values())


def is_online(gateway):
    """None while it is not known."""
    return gateway.value("mqtt.online") if gateway.is_good("mqtt.online") else None

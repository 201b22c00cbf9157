"""What the `mqtt:` section and the MQTT blocks ask for together."""

from dataclasses import dataclass
from typing import Any

from relaygate.adapters.mqtt.blocks import MqttConnect, MqttPublish, MqttSubscribe
from relaygate.adapters.mqtt.settings import (
    TLS_SCHEMES,
    UNUSED,
    BrokerSettings,
    MqttSettings,
    TlsSettings,
)
from relaygate.adapters.mqtt.topics import OwnTopics
from relaygate.adapters.selection import Selection, select
from relaygate.block_runtime.linker import Linker
from relaygate.block_runtime.namespace import Namespace
from relaygate.block_runtime.points import Point
from relaygate.block_runtime.steps import Step
from relaygate.block_runtime.writes import Refused, check_access
from relaygate.config.document import Place


@dataclass
class Plan:
    site_name: str
    settings: MqttSettings
    """With the keys of `mqtt_connect` merged in, the client id, and the files' whole paths."""
    topics: OwnTopics
    """All are empty in a site that has only the blocks."""
    selection: Selection
    retained_commands: set[Point]
    connect: MqttConnect | None
    publishers: dict[str, MqttPublish]
    subscribers: dict[str, MqttSubscribe]

    def broker_settings(self) -> BrokerSettings | None:
        """None while a text that comes from V memory is empty."""
        return self.connect.filled_in(self.settings) if self.connect else self.settings


def make_plan(section: MqttSettings, place: Place, site_name: str, linker: Linker) -> Plan:
    steps = [step for step in linker.steps if step.type.name.startswith("mqtt_")]
    connects = [step for step in steps if isinstance(step.block, MqttConnect)]
    for extra in connects[1:]:
        fix = "remove it: to fail over, give the first a list of URLs"
        extra.place.error(f"{connects[0].name} is the site's mqtt_connect already", fix)
    settings = _merge(section, place, connects[0] if connects else None, site_name)
    has_section = "mqtt" in place.document.root
    is_url_refused = "url" in section.model_fields_set or not place.report.broken_names.isdisjoint(
        ["url", *(step.name for step in connects)]
    )
    if not (settings.url or is_url_refused):
        if has_section:
            (place / "url").error("the key 'url' is missing", "add 'url: ...'")
        else:
            fix = "give a 'url' in an mqtt_connect block, or in the mqtt section"
            (connects or steps)[0].place.error("the site names no broker", fix, at_key=True)

    topics = _own_topics(settings, site_name) if has_section else OwnTopics()
    selection = Selection({}, {})
    if has_section:
        selection = select(settings.publish, linker, place / "publish")
    if settings.home_assistant and not (settings.point_topics and topics.status):
        fix = "remove 'point_topics: false' and 'status: none'"
        (place / "home_assistant").error("Home Assistant needs the status and point topics", fix)
    opted_in = (
        linker.require(name, place / "retained_commands" / index)
        for index, name in enumerate(settings.retained_commands)
    )
    for step in steps:
        if isinstance(step.block, MqttSubscribe) and step.block.written:
            _check_written(step.block.written, step.place / "write", settings, linker)
    return Plan(
        site_name,
        settings,
        topics,
        selection,
        set(filter(None, opted_in)),
        next((step.block for step in steps if isinstance(step.block, MqttConnect)), None),
        {step.name: step.block for step in steps if isinstance(step.block, MqttPublish)},
        {step.name: step.block for step in steps if isinstance(step.block, MqttSubscribe)},
    )


def _merge(section: MqttSettings, place: Place, connect: Step | None, site: str) -> MqttSettings:
    places = {key: place / key for key in BrokerSettings.model_fields}
    given: dict[str, Any] = {}
    for key in places:
        if connect and (value := getattr(connect.block, key, None)) is not None:
            given[key], places[key] = value, connect.place / key
            if key in section.model_fields_set:
                places[key].error(f"the mqtt section has '{key}' too", "keep one of the two")
    settings = section.model_copy(update=given)
    has_password = settings.password and settings.password.get_secret_value()
    if settings.sas_key and (has_password or any(url.password for url in settings.url)):
        places["sas_key"].error("the password is made from this key", "remove the password")
    elif has_password and not (settings.username or any(url.username for url in settings.url)):
        places["password"].warn("without a user name the password is not sent", "add 'username'")
    if settings.tls.model_fields_set:
        plain = [url for url in settings.url if url.scheme not in TLS_SCHEMES]
        if plain and plain == settings.url:
            places["tls"].error("the URL does not use TLS", "write mqtts:// or wss:// in it")
        elif plain:
            places["url"].warn(f"{plain[0]} is not encrypted", "write mqtts:// or wss://")
    return settings.model_copy(
        update={
            "client_id": settings.client_id or f"relaygate-{site}",
            "tls": _with_paths(settings.tls, places["tls"]),
        }
    )


def _with_paths(tls: TlsSettings, place: Place) -> TlsSettings:
    if tls.key and not tls.cert:
        (place / "key").error("a key goes with a certificate", "add 'cert'")
    paths = {}
    for key in ("ca", "cert", "key"):
        if name := getattr(tls, key):
            if "-----BEGIN" in name or not name.isprintable():
                (place / key).error("this is not the name of a file", "give the file's path")
                continue
            paths[key] = path = place.file(name).absolute()
            # Only a warning, so that a site can be checked where its keys are not.
            try:
                path.stat()
            except OSError:
                (place / key).warn(f"there is no file {path}", "the gateway will keep looking")
    return tls.model_copy(update={key: str(path) for key, path in paths.items()})


def _own_topics(settings: MqttSettings, site_name: str) -> OwnTopics:
    prefix = settings.prefix or f"relaygate/{site_name}"
    usual = {"status": "status", "data": "data", "commands": "points/+/set", "reply": "reply"}
    chosen = {key: getattr(settings.topics, key) or f"{prefix}/{end}" for key, end in usual.items()}
    return OwnTopics(prefix, **{key: topic for key, topic in chosen.items() if topic != UNUSED})


def _check_written(point: Point, place: Place, settings: MqttSettings, linker: Linker) -> None:
    if not settings.allow_write:
        fix = "add 'allow_write: true' to the mqtt section, or write 'point' in place of 'write'"
        place.error("MQTT is read-only", fix)
    elif not is_writable(point, linker.namespace):
        place.error(f"{point.name} is not writable", "name a writable point that has no source")


def is_writable(point: Point, namespace: Namespace) -> bool:
    try:
        check_access(namespace, point)
    except Refused:
        return False
    return True

"""`mqtt_connect`."""

from dataclasses import replace
from typing import Protocol

from relaygate.adapters.mqtt import status as codes
from relaygate.adapters.mqtt.blocks.stored_text import StoredText
from relaygate.adapters.mqtt.settings import (
    BrokerSettings,
    Keepalive,
    MqttString,
    PacketSize,
    Password,
    Qos,
    Rate,
    SasKey,
    SasLifetime,
    TlsSettings,
    Urls,
    Version,
)
from relaygate.block_runtime.block import Block, Output, Setting, Transient
from relaygate.block_runtime.declaration import block
from relaygate.block_runtime.links import Links
from relaygate.config.fields import Interval, Switch

FAMILY = "MQTT"


class Line(Protocol):
    @property
    def is_connected(self) -> bool: ...

    @property
    def status(self) -> int: ...

    def enable(self, is_wanted: bool) -> None: ...


@block("mqtt_connect", am="status")
class MqttConnect(Block):
    """Holds the connection to the broker while `en` is on. The output is on while it is connected.

    A site has one connection, and so at most one of these blocks. Each setting may stand here or
    in the `mqtt:` section. Without the block, the section's connection is always held. Without the
    section, the gateway publishes only what `mqtt_publish` blocks do.

    In the URL's host, `client_id` and `username`, `VB(200,250)` stands for the text in those bytes
    of V memory. It is read before each attempt, and the block waits while it is empty.

    Pins:
        en: Connects, and tries again after every failure. Off disconnects.
        url: `mqtt://`, `mqtts://`, `ws://` or `wss://host:port`; or a list of them, to fail over.
        version: `3.1.1` unless it is `5`.
        username: The user name.
        password: Write `${NAME}` or `${file:path}` to keep it out of the site file.
        client_id: `relaygate-<name>` unless given.
        keepalive: The ping interval: 30 s unless given.
        timeout: How long one attempt may take: 10 s unless given.
        tls: `ca`, `cert`, `key`, `server_name`, `check_hostname` and `alpn`.
        sas_key: A device's key for Azure IoT Hub, in place of `password`.
        sas_lifetime: How long a token from that key holds: 1 h unless given.
        max_packet_size: The largest packet that the broker takes, such as `2048` or `128kB`.
        max_rate: The most messages to publish in a second.
        max_qos: 0 for a broker that has no QoS 1.
        retain_available: False for a broker that has no retained messages.
        status: 0 not started, 20 looking the name up, 21 name found, 2 connecting, 255 connected,
            3 ping sent, 5 disconnected or lost, 22 name not found, 50 failed (TLS too). Refused by
            the broker: 51 version, 52 client id, 53 unavailable, 54 user name or password, 55 not
            authorized. A failure stays until an attempt ends differently.
    """

    url: Setting[Urls | None] = None
    version: Setting[Version | None] = None
    username: Setting[MqttString | None] = None
    password: Setting[Password | None] = None
    client_id: Setting[MqttString | None] = None
    keepalive: Setting[Keepalive | None] = None
    timeout: Setting[Interval | None] = None
    tls: Setting[TlsSettings | None] = None
    sas_key: Setting[SasKey | None] = None
    sas_lifetime: Setting[SasLifetime | None] = None
    max_packet_size: Setting[PacketSize | None] = None
    max_rate: Setting[Rate | None] = None
    max_qos: Setting[Qos | None] = None
    retain_available: Setting[Switch | None] = None
    status: Output[int] = codes.IDLE
    texts: Transient[dict[str, StoredText]] = {}
    line: Transient[Line | None] = None

    def link(self, links: Links) -> None:
        written = [("url", url.host) for url in self.url or ()]
        written += [("client_id", self.client_id or ""), ("username", self.username or "")]
        self.texts = {text: StoredText(text, links, key) for key, text in written if text}

    def filled_in(self, settings: BrokerSettings) -> BrokerSettings | None:
        """`settings` with the texts from V memory, or None while one of those is empty."""
        found = {written: text.read() for written, text in self.texts.items()}
        if not all(found.values()):
            return None
        return settings.model_copy(
            update={
                "url": [replace(url, host=found.get(url.host, url.host)) for url in settings.url],
                "client_id": found.get(settings.client_id or "", settings.client_id),
                "username": found.get(settings.username or "", settings.username),
            }
        )

    def step(self, en: bool = True) -> bool:
        if self.line is None:
            self.status = codes.WAITING if en else codes.IDLE
            return False
        self.line.enable(en)
        self.status = self.line.status
        return en and self.line.is_connected

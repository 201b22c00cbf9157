"""The `mqtt:` section."""

from base64 import b64decode
from contextlib import suppress
from typing import Annotated, Any, Literal

from pydantic import AfterValidator, BeforeValidator, Field, PlainValidator, SecretStr

from relaygate.adapters.mqtt.topics import check_filter, check_topic
from relaygate.adapters.selection import Choice
from relaygate.config import scalars
from relaygate.config.fields import (
    Between,
    Integer,
    Interval,
    Items,
    Real,
    Secret,
    Section,
    Switch,
    Text,
    parsed_by,
)
from relaygate.config.problems import Invalid, shown
from relaygate.config.urls import Url, parse_url

PORTS = {"mqtt": 1883, "mqtts": 8883, "ws": 80, "wss": 443}
TLS_SCHEMES = ("mqtts", "wss")
UNUSED = "none"
MAX_KEEPALIVE_MS = 65_535_000
MAX_STRING_BYTES = 65_535
MIN_OUTBOX_BYTES = 64_000
MIN_PACKET_BYTES = 256
MIN_SAS_LIFETIME_MS = 2000


def _parse_size(text: str) -> int:
    size = scalars.parse_size(text)
    if size < MIN_OUTBOX_BYTES:
        raise Invalid("the outbox is too small", "give at least 64kB")
    return size


def _parse_packet_size(text: str) -> int:
    """A plain number is bytes, as in a broker's own settings."""
    is_plain = text.isascii() and text.strip().isdecimal() and len(text) < 10
    size = int(text) if is_plain else scalars.parse_size(text)
    if size < MIN_PACKET_BYTES:
        raise Invalid("no data message fits in such a packet", f"give at least {MIN_PACKET_BYTES}")
    return size


def _check_sas_key(key: SecretStr) -> SecretStr:
    text = key.get_secret_value().strip()
    with suppress(ValueError):
        if b64decode(text, validate=True):
            return SecretStr(text)
    raise Invalid("this is not a key in Base64", "give only the device's primary or secondary key")


def _check_sas_lifetime(millis: int) -> int:
    if millis < MIN_SAS_LIFETIME_MS:
        raise Invalid("a token would expire before it is used", "give about 1h")
    return millis


def _parse_version(raw: Any) -> str:
    text = scalars.as_text(raw).strip()
    if text not in ("3.1.1", "5", "5.0"):
        raise Invalid(f"{shown(text)} is not a version of MQTT", "write 3.1.1 or 5")
    return text.removesuffix(".0")


def _check_keepalive(millis: int) -> int:
    if millis > MAX_KEEPALIVE_MS:
        raise Invalid("the keep-alive is too long", "give at most 18h")
    return millis


def _check_string(text: str) -> str:
    """No message quotes the text, which may be a secret."""
    if not text.isprintable() or len(text.encode()) > MAX_STRING_BYTES:
        raise Invalid("MQTT cannot carry this text", "give one line of up to 65,535 bytes")
    return text


def _check_password(password: SecretStr) -> SecretStr:
    if len(password.get_secret_value().encode(errors="replace")) > MAX_STRING_BYTES:
        raise Invalid("the password is too long", "give at most 65,535 bytes")
    return password


def _check_commands(text: str) -> str:
    topic = check_filter(text)
    if topic != UNUSED and (topic.count("+") != 1 or "#" in topic):
        fix = "write it like plant/set/+, with one + in the place of the point's name"
        raise Invalid(f"{shown(text)} cannot be the topic of commands", fix)
    return topic


def _switch_or_section(raw: Any) -> Any:
    if isinstance(raw, str):
        return {} if not raw or scalars.parse_switch(raw) else None
    return raw


Topic = Annotated[Text, AfterValidator(check_topic)]
Prefix = Annotated[Text, AfterValidator(lambda text: check_topic(text.strip().rstrip("/")))]
Urls = Annotated[
    Items[Annotated[Url, parsed_by(lambda text: parse_url(text, PORTS))]], Field(min_length=1)
]
Version = Annotated[str, PlainValidator(_parse_version, json_schema_input_type=Literal["3.1.1", 5])]
MqttString = Annotated[Text, AfterValidator(_check_string)]
Password = Annotated[Secret, AfterValidator(_check_password)]
Keepalive = Annotated[Interval, AfterValidator(_check_keepalive)]
SasKey = Annotated[Secret, AfterValidator(_check_sas_key)]
SasLifetime = Annotated[Interval, AfterValidator(_check_sas_lifetime)]
PacketSize = Annotated[int, parsed_by(_parse_packet_size)]
Rate = Annotated[Real, Between(0.01, 1_000_000)]
Qos = Annotated[Integer, Between(0, 1)]


class TlsSettings(Section):
    ca: Text | None = None
    """A PEM file of the authorities to trust. The system's unless given."""
    cert: Text | None = None
    """A PEM file with the gateway's own certificate."""
    key: Text | None = None
    """A PEM file with its key, unless that is in `cert`."""
    server_name: Text | None = None
    """The name in the broker's certificate, if it is not the URL's host."""
    check_hostname: Switch = True
    """False accepts a certificate for any name, if a trusted authority signed it."""
    alpn: Text | None = None
    """The application protocol to announce, such as x-amzn-mqtt-ca."""


class BrokerSettings(Section):
    """The keys that `mqtt_connect` takes too."""

    url: Urls = []
    """mqtt://, mqtts://, ws:// or wss://host:port; or a list of them, to fail over."""
    version: Version = "3.1.1"
    username: MqttString | None = None
    password: Password | None = None
    """Write ${NAME} or ${file:path} to keep it out of the site file."""
    client_id: MqttString | None = None
    """relaygate-<name> unless given."""
    keepalive: Keepalive = 30_000
    timeout: Interval = 10_000
    """How long one attempt to connect may take."""
    tls: TlsSettings = TlsSettings.model_construct()
    sas_key: SasKey | None = None
    """A device's key for Azure IoT Hub, from which each password is made."""
    sas_lifetime: SasLifetime = 3_600_000
    """How long such a password holds. It is renewed before that."""
    max_packet_size: PacketSize | None = None
    """The largest packet that the broker takes. With MQTT 5 the broker tells."""
    max_rate: Rate | None = None
    """The most messages to publish in a second."""
    max_qos: Qos = 1
    """0 for a broker that has no QoS 1. With MQTT 5 the broker tells."""
    retain_available: Switch = True
    """False for a broker that has no retained messages. With MQTT 5 the broker tells."""


class TopicSettings(Section):
    """Whole topics in place of those under the prefix, or `none`."""

    status: Topic | None = None
    data: Topic | None = None
    commands: Annotated[Text, AfterValidator(_check_commands)] | None = None
    """One + stands for the point's name."""
    reply: Topic | None = None


class PublishSettings(Choice):
    snapshot: Interval | None = None
    """How often `data` gets every point, changed or not."""


class OutboxSettings(Section):
    max_size: Annotated[int, parsed_by(_parse_size)] = 100_000_000
    """Past it, the oldest messages are dropped."""
    commit_interval: Interval = 250
    """While changes keep coming, they are stored together this often."""


class HomeAssistantSettings(Section):
    prefix: Prefix = "homeassistant"
    """Home Assistant's discovery prefix."""


class MqttSettings(BrokerSettings):
    prefix: Prefix | None = None
    """The start of every topic: relaygate/<name> unless given."""
    topics: TopicSettings = TopicSettings.model_construct()
    allow_write: Switch = False
    """Obey commands on points/<point>/set."""
    retained_commands: Items[Text] = []
    """The points that obey a retained command too, and so again at every connection."""
    point_topics: Switch = True
    """Also publish each value on a retained topic of its own."""
    publish: PublishSettings = PublishSettings.model_construct()
    outbox: OutboxSettings = OutboxSettings.model_construct()
    home_assistant: Annotated[
        HomeAssistantSettings | None,
        BeforeValidator(_switch_or_section, json_schema_input_type=bool | HomeAssistantSettings),
    ] = None
    """True announces the published points to Home Assistant."""

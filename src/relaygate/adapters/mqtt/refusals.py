"""A broker's reason codes and reason strings, in words."""

from contextlib import suppress

from paho.mqtt.packettypes import PacketTypes
from paho.mqtt.reasoncodes import ReasonCode

from relaygate.adapters.mqtt import status
from relaygate.adapters.mqtt.settings import BrokerSettings
from relaygate.adapters.mqtt.status import ConnectionFailed

MAX_REASON_LENGTH = 200
WRONG_VERSION = 0x84
LIMITS_HINT = (
    "A broker that has no retained messages needs 'retain_available: false',"
    " and one that has only QoS 0 needs 'max_qos: 0'"
)
"""With MQTT 3.1.1 such a broker can only hang up."""

_REFUSALS = {
    WRONG_VERSION: (status.WRONG_VERSION, "check 'version'"),
    0x85: (status.WRONG_CLIENT_ID, "check 'client_id'"),
    0x86: (status.WRONG_LOGIN, "check the user name and password"),
    0x87: (status.NOT_AUTHORIZED, "check the user name and password, and the client's rights"),
    0x88: (status.UNAVAILABLE, ""),
    0x89: (status.UNAVAILABLE, ""),
    0x8A: (status.NOT_AUTHORIZED, "ask the broker's operator"),
}


def words_for(code: int, reason_string: str = "", password: str | None = None) -> str:
    """mosquitto answers with codes that only other packets may have, such as `packet too large`."""
    name = f"reason code {code}"
    for kind in (
        PacketTypes.SUBACK,
        PacketTypes.CONNACK,
        PacketTypes.DISCONNECT,
        PacketTypes.PUBACK,
    ):
        with suppress(KeyError, ValueError):
            name = str(ReasonCode(kind, identifier=code)).lower()
    if password:
        reason_string = reason_string.replace(password, "***")
    said = "".join(c if c.isprintable() else " " for c in reason_string[:MAX_REASON_LENGTH]).strip()
    return f"{name} ({said})" if said else name


def refused_connection(code: int, words: str, settings: BrokerSettings) -> ConnectionFailed:
    status_code, fix = _REFUSALS.get(code, (status.FAILED, ""))
    if status_code in (status.WRONG_LOGIN, status.NOT_AUTHORIZED):
        password = settings.password.get_secret_value() if settings.password else ""
        if settings.sas_key:
            fix = "check 'sas_key' and 'client_id', and that this machine's clock is right"
        elif password.startswith("SharedAccessSignature "):
            fix = "the token may have expired: give 'sas_key' in place of 'password'"
    reason = f"the broker refused: {words}" + (f": {fix}" if fix else "")
    failure = ConnectionFailed(reason, status_code, needs_person=status_code != status.UNAVAILABLE)
    failure.reason_code = code
    return failure

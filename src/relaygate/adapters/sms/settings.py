"""The `sms:` section."""

import re
from typing import Annotated

from pydantic import AfterValidator, SecretStr

from relaygate.adapters.sms.at import is_quotable
from relaygate.config.fields import (
    Between,
    Integer,
    Interval,
    Items,
    Secret,
    Section,
    Switch,
    Text,
)
from relaygate.config.problems import Invalid

ONLINE_PARTS = ("sms modem", "sms limit")


def check_apn(text: str) -> str:
    if not re.fullmatch(r"[A-Za-z0-9._-]{0,100}", text):
        raise Invalid("that is not an APN", "use letters, digits, . and -")
    return text


def _check_login(text: str) -> str:
    if not is_quotable(text) or len(text) > 127:
        raise Invalid("a modem cannot take this", 'use up to 127 ASCII characters, and no " \\ ;')
    return text


def _check_password(secret: SecretStr) -> SecretStr:
    _check_login(secret.get_secret_value())
    return secret


def _check_sim_pin(pin: SecretStr) -> SecretStr:
    if not re.fullmatch(r"([0-9]{4,8})?", pin.get_secret_value()):
        raise Invalid("this is not a SIM's PIN", "give 4 to 8 digits")
    return pin


def _check_port(path: str) -> str:
    if not path.strip() or not path.isprintable():
        raise Invalid("this is not a serial port", "write it like /dev/ttyUSB2")
    return path.strip()


class GprsSettings(Section):
    apn: Annotated[Text, AfterValidator(check_apn)] = ""
    """The access point. Without it, the one that the modem has."""
    username: Annotated[Text, AfterValidator(_check_login)] = ""
    password: Annotated[Secret, AfterValidator(_check_password)] | None = None
    always_on: Switch = False
    """Attach whenever the modem has registered, and not only when a block asks."""
    idle_timeout: Interval | None = None
    """Close a connection on which nothing has moved for this long."""


class SmsSettings(Section):
    port: Annotated[Text, AfterValidator(_check_port)]
    """The modem's AT port, such as /dev/ttyUSB2."""
    baud: Annotated[Integer, Between(300, 4_000_000)] = 115_200
    pin: Annotated[Secret, AfterValidator(_check_sim_pin)] | None = None
    """The SIM's PIN. One that the SIM refuses is not tried again."""
    country_code: Annotated[Integer, Between(1, 999)] | None = None
    """That of national numbers, such as 44. The contacts' own or the SIM's unless given."""
    max_age: Interval = 900_000
    """A command that was sent longer ago than this is refused."""
    daily_limit: Annotated[Integer, Between(1, 100_000)] = 100
    """Texts and calls a day. Each part of a long text counts."""
    alarm_reserve: Annotated[Integer, Between(0, 100_000)] | None = None
    """How many of those only alarms may use: a third unless given."""
    delivery_reports: Switch = True
    """Ask for them with alarms, to go on to the next contact when one fails."""
    status: Items[Text] = []
    """The points that STATUS shows. Without it, those under points:."""
    ring_time: Interval = 30_000
    """How long a call rings."""
    poll: Interval = 10_000
    """How often the modem's settings, the network and the signal are checked."""
    timeout: Interval = 10_000
    """For the answer to a command that doesn't wait for the network."""
    gprs: GprsSettings = GprsSettings()

    @property
    def reserve(self) -> int:
        return self.daily_limit // 3 if self.alarm_reserve is None else self.alarm_reserve

"""Blocks that read text from V memory, where a zero byte ends it."""

import re
from typing import Annotated

from relaygate.block_runtime.block import Block, Kind, Linked, Setting, When
from relaygate.block_runtime.declaration import block
from relaygate.block_runtime.links import BadSetting, Links
from relaygate.block_runtime.registers import V_BYTES
from relaygate.config.fields import Between, Integer, Text

FAMILY = "Data"

MAX_BYTES = 256
_INTEGER = re.compile(rb"\s*[+-]?\d+")


class TextReader(Block):
    """The base of blocks that read bytes.

    Pins:
        start: The VB register at which the text starts.
        en: While it is off, the output holds.
    """

    start: Setting[Text] = "VB0"
    decided_by = (When(en=False),)

    def read_bytes(self, links: Links, count: int) -> None:
        register = links.point("start", self.start).register
        if register is None or register.kind != "VB":
            raise BadSetting("start", f"{self.start} is not a VB register", "name one such as VB0")
        for point in links.run("start", str(register), min(count, V_BYTES - register.number)):
            links.read("start", point, Kind.WHOLE)


@block("string_to_integer")
class StringToInteger(TextReader):
    """The whole number that a text starts with, saturated to 16 bits, or 0 if there is none.

    Pins:
        count: The most bytes to read.
    """

    count: Setting[Annotated[Integer, Between(1, 20)]] = 12
    value: int = 0

    def link(self, links: Links) -> None:
        self.read_bytes(links, self.count)

    def step(self, data: Linked, en: bool = True) -> int:
        if en:
            number = _INTEGER.match(bytes(data))
            self.value = int(self.word(int(number[0]))) if number else 0
        return self.value


@block("string_compare")
class StringCompare(TextReader):
    """On while a string stands in V memory. Case matters.

    Pins:
        string: The string, in UTF-8.
        count: The number of bytes to search in. Without it, the string must stand at `start`.
    """

    string: Setting[Text]
    count: Setting[Annotated[Integer, Between(1, MAX_BYTES)] | None] = None
    on: bool = False

    def link(self, links: Links) -> None:
        length = len(self.string.encode())
        if not 1 <= length <= (self.count or MAX_BYTES):
            fix = f"give 1 to {self.count or MAX_BYTES} bytes"
            raise BadSetting("string", f"the string has {length} bytes", fix)
        self.read_bytes(links, self.count or length)

    def step(self, data: Linked, en: bool = True) -> bool:
        if en:
            self.on = self.string.encode() in bytes(data).partition(b"\0")[0]
        return self.on

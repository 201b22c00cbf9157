"""Makes text from outside safe for a header, a log or a point."""

import json
import re
from base64 import b64encode
from collections.abc import Iterable
from urllib.parse import quote, quote_plus

MAX_QUOTED = 400
MAX_SEARCHED = 16_000
SECRET_PART = 12
"""This many characters of a secret are masked too, because a server may cut what it repeats."""
SHORT_SECRET = 4
"""A shorter secret is masked only where it stands alone, not inside every word."""


def one_line(text: str) -> str:
    printable = "".join(character if character.isprintable() else " " for character in text)
    return " ".join(printable.split())


def quoted(words: str, secrets: Iterable[str]) -> str:
    """A server's words as one short line, without the secrets that it may have repeated."""
    words = words[:MAX_SEARCHED]
    hidden: set[int] = set()
    for form in {form for secret in secrets if secret for form in _forms(secret)}:
        size = min(len(form), SECRET_PART)
        parts = {form[at : at + size] for at in range(len(form) - size + 1)}
        if size < SHORT_SECRET:
            starts = [m.start() for m in re.finditer(rf"(?<!\w){re.escape(form)}(?!\w)", words)]
        else:
            starts = [at for at in range(len(words)) if words[at : at + size] in parts]
        hidden.update(at for start in starts for at in range(start, start + size))
    line = one_line(
        "".join(
            character if at not in hidden else "" if at - 1 in hidden else "***"
            for at, character in enumerate(words)
        )
    )
    return line if len(line) <= MAX_QUOTED else f"{line[:MAX_QUOTED]}..."


def in_base64(text: str) -> str:
    return b64encode(text.encode(errors="replace")).decode().rstrip("=")


def _forms(secret: str) -> tuple[str, ...]:
    data = secret.encode(errors="replace")
    return secret, in_base64(secret), quote(data), quote_plus(data), json.dumps(secret)[1:-1]

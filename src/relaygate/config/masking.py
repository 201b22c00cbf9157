"""Keeps secrets out of the messages about a file. Those go to the log, the status and the audit."""

import re

MASK = "***"

_QUOTED = re.compile(r"(?<!\w)(['\"])(.*?)\1(?!\w)")
_KEY = r"(?<![^\W_])(?:pass?wor?d|passwd|secret|token|pin|(?:sas|access|device)_key)\b"
# One with a default holds a secret itself.
_REFERENCE = r"[\"']?\$\{(?!\w+:-[^}])"
# To the end of the line or the next key, because a secret that breaks the YAML holds , } or #.
_AFTER_KEY = re.compile(rf"(?i)({_KEY}['\"]?[\s:=]++)(?!{_REFERENCE})(.+?)(?=,\s+\w+:\s|$)")
_VALUE_BELOW = re.compile(rf"(?i){_KEY}['\"]?:\s*$")
_IN_URL = re.compile(r"(://[^/:@\s]*:)(?!\$\{)(.+)(?=@)")
_YAML_MARKS = re.compile(r"""[\s,\[\]{}:@%!*&'"#]+""")
_LONGEST_LINE = 4000


def mask_literals(message: str, line: str, above: str) -> str:
    """Mask what `message` quotes of a secret that is written out in `line`, where the error is.

    The line may not be valid YAML, so secrets are told by their keys alone.
    """
    if key := _VALUE_BELOW.search(above[-_LONGEST_LINE:]):
        line = key[0] + line if _indent(line) > _indent(above) else line
    line = line[:_LONGEST_LINE]
    secrets = [match[2] for shape in (_AFTER_KEY, _IN_URL) for match in shape.finditer(line)]
    pieces = [piece for secret in secrets for piece in _YAML_MARKS.split(secret) if piece[2:]]

    def masked(match: re.Match[str]) -> str:
        quote, text = match[1], match[2]
        for shape in (_AFTER_KEY, _IN_URL):
            text = shape.sub(rf"\1{MASK}", text)
        bare = text.removesuffix("...").replace("\\\\", "\\")
        is_part = any(map(str.isalnum, bare)) and any(bare in secret for secret in secrets)
        if is_part or any(piece in bare for piece in pieces):
            text = MASK
        return f"{quote}{text}{quote}"

    return _QUOTED.sub(masked, message)


def _indent(line: str) -> int:
    return len(line) - len(line.lstrip())


def mask_references(message: str, own: dict[str, str], all_filled: dict[str, str]) -> str:
    """Put references back in place of their values. `own` are those at the place of the error.

    A message may quote a value in another case, cut short, or in pieces, and a macro may have
    carried it to another place.
    """

    def reference_for(match: re.Match[str]) -> str:
        quoted = match[1].removesuffix("...").casefold()
        for value, written in all_filled.items() if quoted else ():
            escaped = repr(value)[1:-1].casefold()
            is_start = escaped.startswith(quoted) and match[1].endswith("...")
            if quoted == escaped or is_start or (value in own and quoted in escaped):
                return written
        return match[0]

    message = re.sub(r"(?<!\w)'(.*?)'(?!\w)", reference_for, message)
    for value, written in own.items():
        if len(value) > 3:
            message = message.replace(repr(value), written).replace(value, written)
    return message

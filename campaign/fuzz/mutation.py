"""Makes a new input out of sound ones. Most changes are to whole words, to get past the syntax."""

import re

AWKWARD = [
    word.encode(errors="surrogatepass")
    for word in (
        *("", "0", "1", "-1", "-0", "2", "7", "16", "255", "256", "32768", "65535", "65536"),
        *("2147483648", "-2147483649", "18446744073709551616", "9" * 40, "9" * 5000),
        *("0.5", "1e308", "-1e308", "1e999", "1e-320", "nan", "inf", "0x", "0xFFFF", "1_0"),
        *("\u0663", "\u00b2", "\u2167", "\u00df", "\u0130", "\U0001f600", "\ud800", "\ufeff"),
        *("\0", "\t", "\r", "\n", "\x85", "\u2028", "\xa0", " ", "a" * 300),
        *("0ms", "1ms", "999999d", "24:00", "02-30", "9999-12-31", "0001-01-01", "true", "null"),
        *("[]", "{}", "[[1]]", "{a: b}", "[a, b]", '""', '"\\0"', '"\\ud800"', '" "', "&a ", "*a"),
        *("${", "${X:-}", "{", "}", "(", ")", '"', "'", ",", ";", ":", ".", "..", "#", "%", "\\"),
    )
]
MAX_BYTES = 64 * 1024
_WORD = re.compile(rb"[\w.\x80-\xff]+")
_VALUE = re.compile(rb"(?<=: )[^,{}\[\]\n#]+")
_NUMBER = re.compile(rb"\d+")


def mutate(chance, seeds, is_text):
    data = chance.choice(seeds)
    changes = _OF_TEXT if is_text and chance.random() < 0.85 else _OF_BYTES
    for _ in range(chance.choice((1, 1, 1, 2, 2, 3, 6))):
        data = chance.choice(changes)(chance, data, chance.choice(seeds))[:MAX_BYTES]
    return data


def _span(chance, data, pattern=None):
    if pattern and (found := list(pattern.finditer(data))):
        return chance.choice(found).span()
    start = chance.randint(0, len(data))
    return start, start + chance.choice((0, 1, 1, 2, 4, 16))


def _put(data, span, new):
    return data[: span[0]] + new + data[span[1] :]


def _awkward_word(chance, data, other):
    pattern = chance.choice((_WORD, _NUMBER, None, *[_VALUE if b": " in data else _WORD] * 3))
    return _put(data, _span(chance, data, pattern), chance.choice(AWKWARD))


def _other_word(chance, data, other):
    source = chance.choice((data, other))
    pattern = _VALUE if b": " in data and chance.random() < 0.7 else _WORD
    new = source[slice(*_span(chance, source, pattern))]
    return _put(data, _span(chance, data, pattern), new)


def _other_number(chance, data, other):
    number = 2 ** chance.randrange(34) + chance.randint(-2, 1)
    return _put(data, _span(chance, data, _NUMBER), b"%d" % number)


def _other_line(chance, data, other):
    lines, source = data.split(b"\n"), chance.choice((data, other)).split(b"\n")
    at, first = chance.randrange(len(lines)), chance.randrange(len(source))
    lines[at : at + chance.randint(0, 1)] = source[first : first + chance.randint(0, 3)]
    return b"\n".join(lines)


def _repeated(chance, data, other):
    """Shows work that grows faster than the input."""
    span = _span(chance, data)
    return _put(data, span, data[slice(*span)] * chance.choice((2, 3, 40, 900, 20_000)))


def _flipped_bit(chance, data, other):
    at = chance.randint(0, len(data))
    flipped = bytes(byte ^ 1 << chance.randrange(8) for byte in data[at : at + 1])
    return _put(data, (at, at + 1), flipped)


def _noise(chance, data, other):
    return _put(data, _span(chance, data), chance.randbytes(chance.choice((0, 1, 1, 2, 8))))


def _spliced(chance, data, other):
    tail = other[chance.randint(0, len(other)) :] if chance.random() < 0.7 else b""
    return data[: chance.randint(0, len(data))] + tail


_OF_TEXT = (*[_awkward_word] * 3, *[_other_word] * 3, _other_number, _other_line, _repeated)
_OF_BYTES = (*[_flipped_bit] * 3, *[_noise] * 3, _spliced, _repeated)

"""Hashing passwords with scrypt. It takes a fifth of a second: do it off the scan's loop."""

import hashlib
import hmac
import secrets
import unicodedata

from relaygate.config.problems import Invalid

MIN_LENGTH = 8
MAX_LENGTH = 256
COST = (2**14, 8, 5)
"""N, r and p. They take 16 MiB, which a small board can spare."""


def hash_password(password: str) -> str:
    """The cost is kept with the hash, so that a later release can raise it."""
    if not MIN_LENGTH <= len(password) <= MAX_LENGTH:
        problem = "short" if len(password) < MIN_LENGTH else "long"
        fix = f"use {MIN_LENGTH} to {MAX_LENGTH} characters"
        raise Invalid(f"the password is too {problem}", fix)
    salt = secrets.token_bytes(16)
    return "$".join(["scrypt", *map(str, COST), salt.hex(), _derive(password, salt, *COST).hex()])


def is_right(password: str, stored: str | None) -> bool:
    """With nothing stored it takes as long, so that the time doesn't tell which users exist."""
    if stored is None:
        _derive(password, b"", *COST)
        return False
    _, n, r, p, salt, digest = stored.split("$")
    derived = _derive(password, bytes.fromhex(salt), int(n), int(r), int(p))
    return hmac.compare_digest(derived.hex(), digest)


def digest_of(secret: str) -> str:
    """For tokens and session keys, which are too random to need a slow hash."""
    return hashlib.sha256(secret.encode(errors="replace")).hexdigest()


def _derive(password: str, salt: bytes, n: int, r: int, p: int) -> bytes:
    # A phone and a terminal may spell an accented letter in different ways.
    plain = unicodedata.normalize("NFKC", password).encode(errors="replace")
    return hashlib.scrypt(plain, salt=salt, n=n, r=r, p=p, maxmem=256 * n * r, dklen=32)

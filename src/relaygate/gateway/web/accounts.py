"""`users.db`: users and tokens. Commands write it; the gateway only reads. Every call blocks."""

import fcntl
import os
import re
import secrets
import sqlite3
import time
from collections.abc import Iterator
from contextlib import closing, contextmanager, suppress
from pathlib import Path
from typing import Literal, NamedTuple, TypeAlias, get_args

from relaygate.adapters.database import NewerFormat, open_database, read_only, sync
from relaygate.config.problems import Invalid, shown, suggest
from relaygate.gateway.web.passwords import digest_of, hash_password

Role: TypeAlias = Literal["viewer", "operator", "admin"]
AccountKind: TypeAlias = Literal["user", "token"]

ROLES: tuple[Role, ...] = get_args(Role)
"""Each may do all that the one before it may."""
MAX_NAME_LENGTH = 64
TOKEN_PREFIX = "rg_"
MIGRATIONS = (
    """
    CREATE TABLE accounts (
        kind TEXT NOT NULL, name TEXT NOT NULL COLLATE NOCASE, role TEXT NOT NULL,
        hash TEXT NOT NULL UNIQUE, created INTEGER NOT NULL, PRIMARY KEY (kind, name)
    )
    """,
)


class Account(NamedTuple):
    kind: AccountKind
    name: str
    role: Role
    hash: str
    """Of the password or the token. A session ends when its account no longer has this one."""
    created: int
    """Seconds since 1970 UTC."""

    def has(self, role: Role) -> bool:
        return ROLES.index(self.role) >= ROLES.index(role)


class Unreadable(Exception):
    """The file is there, but nobody can be looked up in it."""


class Accounts:
    def __init__(self, data_dir: Path) -> None:
        self.path = data_dir / "users.db"

    def all(self, kind: AccountKind) -> list[Account]:
        return self._select("kind = ? ORDER BY name", kind)

    def user(self, name: str) -> Account | None:
        return next(iter(self._select("kind = 'user' AND name = ?", name)), None)

    def with_hash(self, stored: str) -> Account | None:
        return next(iter(self._select("hash = ?", stored)), None)

    def with_token(self, token: str) -> Account | None:
        return self.with_hash(digest_of(token))

    def require(self, kind: AccountKind, name: str) -> None:
        known = [account.name for account in self.all(kind)]
        if name.lower() not in map(str.lower, known):
            fix = suggest(name, known) if known else f"add it with 'relaygate {kind} add'"
            raise Invalid(f"there is no {kind} {shown(name)} in {self.path.parent}", fix)

    def check_free(self, kind: AccountKind, name: str) -> None:
        if not re.fullmatch(r"\w[\w.@-]*", name, re.ASCII) or len(name) > MAX_NAME_LENGTH:
            fix = f"use up to {MAX_NAME_LENGTH} of A to Z, digits and _ . @ -"
            raise Invalid(f"{shown(name)} cannot be a {kind}'s name", fix)
        if any(account.name.lower() == name.lower() for account in self.all(kind)):
            raise Invalid(f"there is a {kind} {name} already", "remove it, or choose another name")

    def add_user(self, name: str, role: Role, password: str) -> None:
        self._add("user", name, role, hash_password(password))

    def add_token(self, name: str, role: Role) -> str:
        """The token itself is kept nowhere."""
        token = TOKEN_PREFIX + secrets.token_urlsafe(32)
        self._add("token", name, role, digest_of(token))
        return token

    def set_password(self, name: str, password: str) -> None:
        self._change("user", name, "UPDATE accounts SET hash = ?", hash_password(password))

    def set_role(self, kind: AccountKind, name: str, role: Role) -> None:
        self._change(kind, name, "UPDATE accounts SET role = ?", role)

    def remove(self, kind: AccountKind, name: str) -> None:
        self._change(kind, name, "DELETE FROM accounts")

    def _add(self, kind: AccountKind, name: str, role: Role, stored: str) -> None:
        self.check_free(kind, name)
        with self._writing() as connection:
            row = (kind, name, role, stored, int(time.time()))
            connection.execute("INSERT INTO accounts VALUES (?, ?, ?, ?, ?)", row)

    def _change(self, kind: AccountKind, name: str, statement: str, *values: str) -> None:
        self.require(kind, name)
        with self._writing() as connection:
            connection.execute(f"{statement} WHERE kind = ? AND name = ?", (*values, kind, name))

    def _select(self, condition: str, value: str) -> list[Account]:
        def read(connection: sqlite3.Connection) -> list[Account]:
            (version,) = connection.execute("PRAGMA user_version").fetchone()
            if version > len(MIGRATIONS):
                raise NewerFormat(f"{self.path} was written by a later release")
            query = f"SELECT {', '.join(Account._fields)} FROM accounts WHERE {condition}"
            return [Account(*row) for row in connection.execute(query, (value,))]

        if not self.path.exists():
            return []
        try:
            found = read_only(self.path, read)
        except NewerFormat as error:
            raise Unreadable(str(error)) from None
        if found is None:
            raise Unreadable(f"{self.path} is damaged, or may not be read")
        return found

    @contextmanager
    def _writing(self) -> Iterator[sqlite3.Connection]:
        folder = self.path.parent
        folder.mkdir(mode=0o700, parents=True, exist_ok=True)
        with (folder / "users.lock").open("a") as lock:
            # Two first commands at once would each make the file, and one account would be lost.
            fcntl.flock(lock, fcntl.LOCK_EX)
            with closing(open_database(self.path, MIGRATIONS)[0]) as connection:
                # With a write-ahead log, each look-up by the gateway would write to the flash.
                with suppress(sqlite3.OperationalError):
                    connection.execute("PRAGMA journal_mode = DELETE")
                with connection:
                    yield connection
            if os.geteuid() == 0:
                # After `sudo relaygate user add`, the gateway's own user has to read it.
                owner = folder.stat()
                for file in (self.path, lock.name):
                    os.chown(file, owner.st_uid, owner.st_gid, follow_symlinks=False)
            # SQLite commits by deleting its journal, and does not sync that. Nor is chown synced.
            sync(self.path)
            sync(folder)

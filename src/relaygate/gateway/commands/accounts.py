"""`relaygate user` and `token`: who may use the web console and the API."""

import getpass
import sqlite3
import sys
from argparse import ArgumentParser, Namespace
from datetime import UTC, datetime
from pathlib import Path

from relaygate.adapters.health import explain
from relaygate.config.problems import Invalid
from relaygate.gateway.commands import FINE, Failure, options
from relaygate.gateway.data_dir import default_data_dir
from relaygate.gateway.web.accounts import ROLES, AccountKind, Accounts, Unreadable
from relaygate.gateway.web.passwords import MAX_LENGTH

_ROLE_HELP = "a viewer reads, an operator also writes, and an admin also forces and reloads"


def add_user(parser: ArgumentParser) -> None:
    actions = {
        "add": "add a user; the password is asked for, or read from standard input",
        "password": "give a user a new password, which ends their sessions",
        "role": "give a user another role",
        "remove": "remove a user",
        "list": "list the users",
    }
    _add_actions(parser, actions)


def add_token(parser: ArgumentParser) -> None:
    actions = {
        "add": "make a token for a program, and print it this once",
        "role": "give a token another role",
        "remove": "remove a token",
        "list": "list the tokens",
    }
    _add_actions(parser, actions)


def do_user(arguments: Namespace) -> int:
    return _do(arguments, "user")


def do_token(arguments: Namespace) -> int:
    return _do(arguments, "token")


def _add_actions(parser: ArgumentParser, actions: dict[str, str]) -> None:
    choices = parser.add_subparsers(dest="action", metavar="ACTION", required=True)
    for name, summary in actions.items():
        action = choices.add_parser(name, help=summary, description=summary)
        if name != "list":
            action.add_argument("name", metavar="NAME")
        if name == "add":
            action.add_argument("--role", choices=ROLES, default="viewer", help=_ROLE_HELP)
        elif name == "role":
            action.add_argument("role", choices=ROLES, help=_ROLE_HELP)
        action.add_argument("--site", type=Path, help=options.SITE_HELP)
        options.add_data_dir(action)


def _do(arguments: Namespace, kind: AccountKind) -> int:
    chosen = options.Options(arguments)
    is_guessed = chosen.data_dir == default_data_dir(chosen.site)
    if is_guessed and not chosen.site.exists() and not chosen.data_dir.exists():
        # Otherwise the account would go where no gateway looks.
        raise Invalid(f"there is no site file {chosen.site}", "name it with --site or --data-dir")
    accounts = Accounts(chosen.data_dir)
    try:
        _carry_out(accounts, kind, arguments)
    except Unreadable as error:
        raise Failure(f"{error}; if it is lost, remove it and add the users again") from None
    except (OSError, sqlite3.Error) as error:
        raise Failure(f"cannot use {accounts.path}: {explain(error)}") from None
    return FINE


def _carry_out(accounts: Accounts, kind: AccountKind, arguments: Namespace) -> None:
    if arguments.action == "list":
        found = accounts.all(kind)
        width = max((len(account.name) for account in found), default=0)
        for account in found:
            day = datetime.fromtimestamp(account.created, UTC).date()
            print(f"{account.name:<{width}}  {account.role:<8}  added {day}")
        if not found:
            print(f"there are no {kind}s in {accounts.path.parent}")
    elif arguments.action == "add" and kind == "token":
        print(accounts.add_token(arguments.name, arguments.role))
    elif arguments.action == "add":
        accounts.check_free(kind, arguments.name)
        accounts.add_user(arguments.name, arguments.role, _read_password())
        print(f"{arguments.name} can log in as {arguments.role}, by {accounts.path}")
    elif arguments.action == "password":
        accounts.require(kind, arguments.name)
        accounts.set_password(arguments.name, _read_password())
    elif arguments.action == "role":
        accounts.set_role(kind, arguments.name, arguments.role)
    else:
        accounts.remove(kind, arguments.name)


def _read_password() -> str:
    """Never from an argument, which every user of the machine can see."""
    try:
        if not sys.stdin.isatty():
            return sys.stdin.readline(MAX_LENGTH + 3).rstrip("\r\n")
        password = getpass.getpass("Password: ")
        if getpass.getpass("Again: ") != password:
            raise Invalid("the two passwords differ")
    except (EOFError, UnicodeError):
        raise Invalid("no password could be read", "type it, or pipe it in as UTF-8") from None
    return password

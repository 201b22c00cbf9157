"""The `relaygate` command."""

import argparse
import os
import sys
from collections.abc import Sequence
from importlib import import_module

from relaygate import __version__
from relaygate.config.problems import ConfigError, Invalid
from relaygate.gateway.commands import BAD_INPUT, FAILED, Failure

# name: (module in `commands`, help). A module has `add_<name>(parser)` and `do_<name>(arguments)`,
# and is imported only when its command is run.
COMMANDS = {
    "demo": ("demo", "run a pump station, its plant and a broker, all on this machine"),
    "init": ("init", "write a site to start from"),
    "check": ("check", "validate a site, and show what would be polled and served"),
    "test": ("test", "run scenarios on a virtual clock, with no I/O"),
    "run": ("run", "run a site"),
    "status": ("remote", "show the health of a running gateway"),
    "get": ("remote", "read points of a running gateway"),
    "watch": ("remote", "follow points of a running gateway as they change"),
    "set": ("remote", "write a point of a running gateway"),
    "force": ("remote", "hold a point of a running gateway at a value for a time"),
    "release": ("remote", "end a force, or a hold that a BACnet client has left"),
    "ack": ("remote", "acknowledge an alarm of a running gateway"),
    "reload": ("remote", "have a running gateway take up its changed site file"),
    "user": ("accounts", "add, change or remove the web console's users"),
    "token": ("accounts", "add or remove the tokens with which programs use the API"),
    "backup": ("backup", "copy the data directory into a zip file, also while the gateway runs"),
    "restore": ("backup", "put a backup in the place of a stopped gateway's data"),
    "blocks": ("blocks", "list the block types, or describe one"),
    "schema": ("schema", "print the JSON Schema of site files, for editors"),
    "import-map": ("import_map", "show how a register map is read"),
    "probe": ("probe", "read a Modbus address, and show it in every type and order"),
    "export-ede": ("export_ede", "write the BACnet objects as an EDE file"),
}


def main(argv: Sequence[str] | None = None) -> int:
    words = list(sys.argv[1:] if argv is None else argv)
    parser = argparse.ArgumentParser(prog="relaygate", description="A programmable relay.")
    parser.add_argument("--version", action="version", version=f"relaygate {__version__}")
    commands = parser.add_subparsers(dest="command", metavar="COMMAND", required=True)
    for name, (module_name, summary) in COMMANDS.items():
        command = commands.add_parser(
            name, help=summary, description=f"{summary[0].upper()}{summary[1:]}."
        )
        if words[:1] == [name]:
            module = import_module(f"relaygate.gateway.commands.{module_name}")
            identifier = name.replace("-", "_")
            getattr(module, f"add_{identifier}")(command)
            command.set_defaults(handler=getattr(module, f"do_{identifier}"))
    arguments = parser.parse_args(words)
    try:
        status: int = arguments.handler(arguments)
        sys.stdout.flush()
    except ConfigError as error:
        print(error, file=sys.stderr)
        return BAD_INPUT
    except Invalid as error:
        fix = f"\n    fix: {error.fix}" if error.fix else ""
        print(f"relaygate: error: {error.message}{fix}", file=sys.stderr)
        return BAD_INPUT
    except Failure as error:
        print(f"relaygate: error: {error}", file=sys.stderr)
        return FAILED
    except BrokenPipeError:
        # As in `relaygate schema | head`. Without this, Python complains again as it exits.
        os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
        return FAILED
    except KeyboardInterrupt:
        return FAILED
    return status

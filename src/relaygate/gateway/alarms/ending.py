"""Open alarms whose block a changed site no longer has."""

from contextlib import closing, suppress
from pathlib import Path

from pydantic import ValidationError

from relaygate.adapters.contract import Ending
from relaygate.adapters.database import STORE_ERRORS, Store
from relaygate.adapters.message_blocks import senders
from relaygate.adapters.records import MIGRATIONS, peek
from relaygate.block_runtime.program import Program
from relaygate.gateway.alarms.escalation import State


def ending_of(name: str, state: State) -> Ending | None:
    """None for an alarm that has nothing left to do."""
    if state.phase == "idle" and not state.outgoing:
        return None
    unsent = f", and its unsent messages ({len(state.outgoing)})" if state.outgoing else ""
    what = f"the alarm {name} ends (it was {state.phase}){unsent}"
    fix = "check its fault: under a new name it is raised anew only while the fault is on"
    return Ending(name, f"{what}: the site has no alarm of that name now", fix)


def left_in_file(path: Path, program: Program) -> list[Ending]:
    """For a site that was changed while the gateway was stopped. This blocks."""
    kept, endings = senders(program), []
    for name, record in peek(path)["alarm"].items():
        with suppress(ValidationError):
            if name not in kept and (ending := ending_of(name, State.model_validate(record))):
                endings.append(ending)
    return endings


def delete_from_file(path: Path, endings: list[Ending]) -> None:
    """This blocks. If it fails, they are reported again at the next start."""
    with (
        suppress(*STORE_ERRORS),
        closing(Store(path, MIGRATIONS)) as store,
        store.opened() as connection,
        connection,
    ):
        names = [(ending.name,) for ending in endings]
        connection.executemany("DELETE FROM records WHERE kind = 'alarm' AND key = ?", names)

"""The objects as Engineering Data Exchange sheets (layout 2.3), which BMS tools import."""

import csv
import io
from collections.abc import Iterable, Sequence
from datetime import date

from relaygate import __version__
from relaygate.adapters.bacnet.plan import DEVICE_TYPE, KINDS, DevicePlan, ObjectPlan
from relaygate.adapters.bacnet.units import UNITS
from relaygate.adapters.spreadsheet import cell
from relaygate.block_runtime.points import Value

COLUMNS = (
    "keyname",
    "device obj.-instance",
    "object-name",
    "object-type",
    "object-instance",
    "description",
    "present-value-default",
    "min-present-value",
    "max-present-value",
    "settable",
    "supports COV",
    "hi-limit",
    "low-limit",
    "state-text-reference",
    "unit-code",
    "vendor-specific-address",
)
MANDATORY_COLUMNS = 5


Row = Sequence[Value | None]


def ede_sheets(
    site_name: str,
    device: DevicePlan,
    objects: list[ObjectPlan],
    defaults: dict[int, Value],
    today: date,
) -> dict[str, str]:
    """By the end of the file's name. `defaults` are the points' initial values, by slot."""
    references: dict[tuple[str, ...], int] = {}
    for plan in objects:
        if plan.states:
            references.setdefault(tuple(plan.states), len(references) + 1)
    optional = len(COLUMNS) - MANDATORY_COLUMNS
    number = device.instance
    own: Row = [f"{site_name}_DEV{number}", number, device.name, DEVICE_TYPE, number]
    rows: list[Row] = [
        ["#Engineering-Data-Exchange - B.I.G.-EU"],
        ["PROJECT_NAME", site_name],
        ["VERSION_OF_REFERENCEFILE", 1],
        ["TIMESTAMP_OF_LAST_CHANGE", today.isoformat()],
        ["AUTHOR_OF_LAST_CHANGE", f"relaygate {__version__}"],
        ["VERSION_OF_LAYOUT", "2.3"],
        ["#mandatory", *["mandatory"] * (MANDATORY_COLUMNS - 1), *["optional"] * optional],
        [f"# {COLUMNS[0]}", *COLUMNS[1:]],
        [*own, device.description, *[None] * (optional - 1)],
    ]
    for plan in objects:
        reference = references.get(tuple(plan.states))
        key = f"{site_name}_{plan.label}"
        rows.append([key, number, *_object_cells(plan, defaults.get(plan.slot), reference)])
    more = [f"Text {n}" for n in range(3, max(map(len, references), default=0) + 1)]
    states: list[Row] = [
        ["#State Text Reference"],
        ["#Reference Number", "Text 1 or Inactive-Text", "Text 2 or Active-Text", *more],
    ]
    for texts, reference in references.items():
        states.append([reference, *texts])
    types = [(kind.number, f"{kind.family}-{kind.role}") for kind in KINDS.values()]
    units = [(code, name) for name, (code, _) in UNITS.items()]
    return {
        "EDE": _sheet(rows),
        "StateTexts": _sheet(states),
        "ObjTypes": _legend("Object Types", "Object Type", [*types, (DEVICE_TYPE, "device")]),
        "Units": _legend("Engineering Units", "Unit Text", units),
    }


def _object_cells(plan: ObjectPlan, default: Value | None, reference: int | None) -> Row:
    is_analog = plan.kind.family == "analog"
    return [
        plan.name,
        plan.kind.number,
        plan.instance,
        plan.description,
        plan.present(default)[0] if plan.commandable and default is not None else None,
        plan.minimum if is_analog else None,
        plan.maximum if is_analog else None,
        "Y" if plan.commandable else "N",
        "Y",
        None,
        None,
        reference,
        plan.units if is_analog else None,
        None,
    ]


def _legend(title: str, column: str, entries: list[tuple[int, str]]) -> str:
    return _sheet([[f"#Encoding of BACnet {title}"], ["#Code", column], *sorted(entries)])


def _sheet(rows: Iterable[Row]) -> str:
    text = io.StringIO()
    csv.writer(text, delimiter=";").writerows([_cell(value) for value in row] for row in rows)
    return text.getvalue()


def _cell(value: Value | None) -> Value | None:
    if isinstance(value, str):
        one_line = "".join(character if character.isprintable() else " " for character in value)
        return cell(one_line)
    # Without a decimal point, a whole number reads the same in every locale.
    return int(value) if isinstance(value, float) and value.is_integer() else value

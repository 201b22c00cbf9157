"""The components that a program names, for those who search for them."""

from collections.abc import Iterable, Iterator
from dataclasses import replace

from relaygate.block_runtime.xinje.components import VALUE_AREAS, Component
from relaygate.block_runtime.xinje.listing import Statement


def mentions(statements: Iterable[Statement]) -> Iterator[tuple[Component, str]]:
    """Each with the suffix of a form in which it is used, in the file's order and with repeats."""
    for statement in statements:
        for parameter, operand in zip(
            statement.instruction.parameters, statement.operands, strict=False
        ):
            if not isinstance(operand, Component):
                continue
            if operand.offset:
                yield operand.offset, ""
            component, words = replace(operand, offset=None), parameter.words
            yield component, ""
            if parameter.kinds and component.area in VALUE_AREAS:
                # A timer or a counter has a value too, which is as wide as its set value.
                component, words = component.as_word(), statement.instruction.parameters[1].words
                yield component, ""
            if words > 1 and not component.is_bit:
                yield component, f"{'float' if parameter.is_float else 'int'}{16 * words}"

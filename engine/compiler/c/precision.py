"""Decide what must stay a double when the rest is in single precision.

A float resolves a quarter of a second after a month. So the clock is a double, and so is all that leads from it to a
bounded function such as ``sin(2 * pi * f * t)``, the parameter f included.
"""

from __future__ import annotations

import enum
from collections import defaultdict
from collections.abc import Callable, Iterator

from .. import statements as st
from ..statements import Expression, Listing, Statement, flattened
from .expressions import CHOICES, TESTS

_BOUNDED = {"sin", "cos", "tanh", "erf", "atan", "sign", "exp", "fmod"}
_KEEP_AN_INSTANT = {"add", "sub", "fmin", "fmax", *CHOICES}


class Origin(enum.IntEnum):
    """Where a value comes from. A variable has the highest origin of all that is assigned to it."""

    EXACT = 0  # constants and doubles alone, so it can be had in either precision
    FLOAT = 1
    INSTANT = 2
    PRECISE = 3


class Precision:
    """The doubles among a program's variables and operations. `is_double` tells that of its ports and fields."""

    def __init__(self, listing: Listing, statements: list[Statement], is_double: Callable[[str], bool]) -> None:
        self._marked = dict.fromkeys(listing.instants, Origin.INSTANT) | dict.fromkeys(listing.precise, Origin.PRECISE)
        self._origins = defaultdict(lambda: Origin.EXACT, self._marked)
        self._is_double, everything = is_double, list(flattened(statements))
        while sum(self._follow(statement) for statement in everything):
            pass
        self.doubles = {slot for slot, origin in self._origins.items() if origin >= Origin.INSTANT}
        while sum(self._demand(statement) for statement in reversed(everything)):
            pass

    def operations(self, expression: Expression, wanted: list[bool]) -> list[bool]:
        """Tell which nodes work on doubles, if these outputs are `wanted` as doubles."""
        formula, origins = expression.formula, self._of_nodes(expression)
        double = [False] * len(origins)
        for output, is_wanted in zip(formula.outputs, wanted):
            double[output] |= is_wanted and origins[output] == Origin.EXACT
        for index in reversed(range(len(origins))):
            operands = _values(formula.nodes[index])
            double[index] |= any(origins[each] >= Origin.INSTANT for each in operands)
            for each in operands:
                double[each] |= double[index] and origins[each] == Origin.EXACT
        return double

    def _of_nodes(self, expression: Expression) -> list[Origin]:
        origins: list[Origin] = []
        for node in expression.formula.nodes:
            name, operands = node[0], [origins[each] for each in _values(node)]
            highest = max(operands, default=Origin.EXACT)
            if name == "input":
                origins.append(self._origins[expression.slots[node[1]]])
            elif name in TESTS or (name == "sub" and operands == [Origin.INSTANT] * 2):
                origins.append(Origin.FLOAT)
            elif highest <= Origin.FLOAT or name in _KEEP_AN_INSTANT:
                origins.append(highest)
            else:
                origins.append(Origin.FLOAT if name in _BOUNDED else Origin.PRECISE)
        return origins

    def _follow(self, statement: Statement) -> bool:
        """Raise the origins of the variables that a statement sets, and tell whether any rose."""
        risen = [
            (slot, new) for slot, new in self._set(statement) if slot not in self._marked and new > self._origins[slot]
        ]
        self._origins.update(risen)
        return bool(risen)

    def _set(self, statement: Statement) -> Iterator[tuple[int, Origin]]:
        match statement:
            case st.Assign(slots, values):
                origins = self._of_nodes(values)
                yield from zip(slots, (origins[output] for output in values.formula.outputs))
            case st.Load(slots, places):
                yield from ((slot, Origin.FLOAT) for slot, at in zip(slots, places) if not self._is_double(at.field))
            case st.Read(name, slots) if not self._is_double(name):
                yield from ((slot, Origin.FLOAT) for slot in slots)
            case st.Normals(slots):
                yield from ((slot, Origin.FLOAT) for slot in slots)

    def _demand(self, statement: Statement) -> bool:
        """Make doubles of the exact variables that a statement uses as such, and tell whether there were new ones."""
        match statement:
            case st.Assign(slots, expression):
                wanted = [slot in self.doubles for slot in slots]
            case st.Store(places, expression):
                wanted = [self._is_double(place.field) for place in places]
            case (
                st.Loop(expression)
                | st.When(expression)
                | st.Require(expression)
                | st.Write(_, expression)
                | st.Bind(_, expression)
            ):
                wanted = []
            case _:
                return False
        nodes = zip(expression.formula.nodes, self.operations(expression, wanted))
        found = {expression.slots[node[1]] for node, double in nodes if double and node[0] == "input"} - self.doubles
        self.doubles |= found
        return bool(found)


def _values(node: tuple) -> tuple[int, ...]:
    """Return a node's operands, without a choice's condition."""
    return () if node[0] in ("input", "const") else node[2:] if node[0] in CHOICES else node[1:]

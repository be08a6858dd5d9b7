"""The surfaces on which a formula of (t, x, u, p) is not smooth, where its derivatives tell nothing of the far side."""

from typing import NamedTuple

import numpy as np

from ..engine.caching import built_once
from ..engine.checks import Array
from ..engine.compiler.formula import Formula, Symbolic, ca, column, dependence, symbols
from ..engine.floats import HUGE

# These are constant between their jumps.
JUMPS = ("lt", "le", "sign", "floor", "ceil")
_ROOTS = ("sqrt", "pow")


class Edges(NamedTuple):
    """`sides` gives, for each edge, a value that changes when the state crosses it.

    The arrays are of truth values: `roots` and `switches` for each edge, and the others as stated.
    """

    sides: Formula
    roots: Array  # derivatives are infinite there, as at the zero of a root
    switches: Array  # the value jumps there
    reads: Array  # (edge, state): the state decides the side
    acts_on: Array  # (output, edge): the output has the edge


def side(name: str, value: Symbolic, *operands: Symbolic) -> Symbolic | None:
    """Return what tells the sides of an operation's edge apart, or None if it is smooth."""
    if name in JUMPS:
        # A comparison with a huge number only tests for NaN.
        if any(operand.is_constant() and abs(float(operand)) >= HUGE for operand in operands):
            return ca.SX(0)
        return value
    if name in ("fmin", "fmax"):
        return ca.sign(operands[0] - operands[1])
    if name == "fmod":
        return ca.floor(operands[0] / operands[1])
    if name == "copysign":
        return ca.sign(operands[1])
    return ca.sign(operands[0]) if name in ("fabs", "log", *_ROOTS) else None


def jumps_at(name: str) -> bool:
    """Tell whether an operation's value jumps at its edge."""
    return name in (*JUMPS, "fmod", "copysign")


@built_once
def find_edges(formula: Formula) -> Edges:
    """Return the edges that the state can cross."""
    point, needs = symbols(*formula.sizes), formula.dependencies()
    values = formula.values(*point)
    sides, switches, roots = [], [], set()
    beneath: list[frozenset[int]] = []  # each node's edges
    for index, (name, *operands) in enumerate(formula.nodes):
        if name in ("input", "const"):
            beneath.append(frozenset())
            continue
        edges = beneath[operands[0]] | beneath[operands[-1]]
        found = side(name, values[index], *(values[each] for each in operands)) if 1 in needs[index] else None
        if found is not None and not found.is_constant():
            edges |= {len(sides)}
            sides.append(found)
            switches.append(jumps_at(name))
            # In sqrt(abs(x)), it is the kink that shows where the root's zero is.
            roots |= edges if name in _ROOTS else set()
        beneath.append(edges)
    acts_on = np.zeros((len(formula.outputs), len(sides)), dtype=bool)
    for row, output in zip(acts_on, formula.outputs):
        row[list(beneath[output])] = True
    stacked, is_root = column(*sides), np.isin(range(len(sides)), list(roots))
    return Edges(Formula.of(point, stacked), is_root, np.array(switches, bool), dependence(stacked, point[1]), acts_on)

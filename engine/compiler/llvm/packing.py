"""In a solo program most values are the same in all lanes. So one call of a sine can serve as many angles."""

from __future__ import annotations

from collections import defaultdict
from collections.abc import Callable

from ..formula import Formula
from ..statements import Assign, Load, Statement, flattened
from .ir import LANES, Value

_WORTH_PACKING = {"sin", "cos", "tan", "exp", "log", "tanh", "sqrt"}


def slots_with_spans(statements: list[Statement]) -> set[int]:
    """Return the variables whose lanes may differ."""
    everything = list(flattened(statements))
    found = {slot for each in everything if isinstance(each, Load) and each.wide for slot in each.slots}
    waiting = [each for each in everything if isinstance(each, Assign)]
    while reached := [
        each for each in waiting if not found.isdisjoint(each.values.slots) and not found.issuperset(each.slots)
    ]:
        found.update(slot for each in reached for slot in each.slots)
    return found


def interpret_packed(
    formula: Formula, inputs: list[Value], constant: Callable[[float], Value], apply: Callable[..., Value]
) -> list[Value]:
    """Do as `Formula.interpret`, with one call for the like functions that do not wait for each other."""
    depths: list[int] = []  # how many such calls a node waits for, its own included
    groups: dict[tuple[int, bool, str], list[int]] = defaultdict(list)
    for index, (name, *operands) in enumerate(formula.nodes):
        packs = name in _WORTH_PACKING
        depths.append(0 if name in ("input", "const") else max(depths[each] for each in operands) + packs)
        groups[depths[-1], not packs, name if packs else ""].append(index)
    values: dict[int, Value] = {}
    for (_, plain, name), members in sorted(groups.items()):
        if plain or len(members) == 1:
            for index in members:
                name, *operands = formula.nodes[index]
                if name in ("input", "const"):
                    values[index] = inputs[operands[0]] if name == "input" else constant(operands[0])
                else:
                    values[index] = apply(name, *(values[each] for each in operands))
            continue
        for first in range(0, len(members), LANES):
            batch = members[first : first + LANES]
            packed, *others = (values[formula.nodes[index][1]] for index in batch)
            for lane, argument in enumerate(others, start=1):
                packed = packed.with_lane(lane, argument.lane(0))
            results = apply(name, packed)
            values.update({index: results.lane(lane).broadcast() for lane, index in enumerate(batch)})
    return [values[output] for output in formula.outputs]

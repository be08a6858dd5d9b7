"""Drop the work whose result nothing uses. A kernel reports more than an online call needs."""

from __future__ import annotations

from collections.abc import Collection, Iterable

from .. import statements as st
from ..formula import Formula
from ..statements import Expression, Index, Statement, with_selects

# In place of a variable that nothing uses.
UNUSED = -1


def pruned(statements: list[Statement], written: Collection[str]) -> list[Statement]:
    """Return the statements that bear on memory, on fields, or on the ports that are `written`.

    Their formulas have selects, and no unused node.
    """
    needs = _Needs(written)
    while True:
        known = len(needs.slots), len(needs.counters)
        kept = needs.block(statements)
        if known == (len(needs.slots), len(needs.counters)):
            return kept


def _outputs(expression: Expression, wanted: Iterable[int]) -> Expression:
    """Return the expression of only these outputs."""
    formula = with_selects(expression.formula)
    outputs = [formula.outputs[place] for place in wanted]
    used = set(outputs)
    for index in reversed(range(len(formula.nodes))):
        if index in used and formula.nodes[index][0] not in ("input", "const"):
            used.update(formula.nodes[index][1:])
    numbers, nodes, slots = {index: number for number, index in enumerate(sorted(used))}, [], []
    for index in numbers:
        name, *operands = formula.nodes[index]
        if name == "input":
            slots.append(expression.slots[operands[0]])
            nodes.append((name, len(slots) - 1))
        else:
            nodes.append((name, *(operands if name == "const" else map(numbers.get, operands))))
    kept = Formula((len(slots),), tuple(nodes), tuple(numbers[index] for index in outputs), (len(outputs),))
    return Expression(kept, tuple(slots))


class _Needs:
    """The variables and counters that are known to be needed. Each sweep from the end may find more."""

    def __init__(self, written: Collection[str]) -> None:
        self.slots: set[int] = set()
        self.counters: set[int] = set()
        self._written = written

    def block(self, statements: list[Statement]) -> list[Statement]:
        kept = (self._kept(statement) for statement in reversed(statements))
        return [statement for statement in kept if statement is not None][::-1]

    def _kept(self, statement: Statement) -> Statement | None:
        match statement:
            case st.Assign(slots, values):
                wanted = [place for place, slot in enumerate(slots) if slot in self.slots]
                return st.Assign(tuple(slots[place] for place in wanted), self._use(values, wanted)) if wanted else None
            case st.Load(slots, places, wide):
                wanted = [pair for pair in zip(slots, places) if pair[0] in self.slots]
                self._reach(*(place for _, place in wanted))
                return st.Load(*zip(*wanted), wide=wide) if wanted else None
            case st.ByPrecision(slot):
                return statement if slot in self.slots else None
            case st.Bind(counter, value, most):
                return st.Bind(counter, self._use(value), most) if counter in self.counters else None
            # Later records and normals follow on from these.
            case st.Read(name, slots):
                return st.Read(name, self._needed(slots))
            case st.Normals(slots):
                return st.Normals(self._needed(slots))
            case st.Write(name, values):
                return st.Write(name, self._use(values)) if name in self._written else None
            case st.Store(places, values, wide):
                self._reach(*places)
                return st.Store(places, self._use(values), wide) if places else None
            case st.Require(condition, status):
                return st.Require(self._use(condition), status)
            case st.Launch(_, paths, arrays):
                self._reach(paths, *(index for passed in arrays.values() for index in passed))
                return statement
            case st.Loop(condition, shared, most, body) if body := self.block(body):
                return st.Loop(self._use(condition), shared, most, body)
            case st.When(condition, body) if body := self.block(body):
                return st.When(self._use(condition), body)
            case st.For(counter, limit, body) if body := self.block(body):
                self._reach(limit)
                return st.For(counter, limit, body)
            case st.Aside(body) if body := self.block(body):
                return st.Aside(body)
            case st.Loop() | st.When() | st.For() | st.Aside():
                return None
            case _:
                return statement

    def _needed(self, slots: tuple[int, ...]) -> tuple[int, ...]:
        return tuple(slot if slot in self.slots else UNUSED for slot in slots)

    def _use(self, expression: Expression, wanted: Iterable[int] | None = None) -> Expression:
        expression = _outputs(expression, range(len(expression.formula.outputs)) if wanted is None else wanted)
        self.slots.update(expression.slots)
        return expression

    def _reach(self, *places: Index) -> None:
        self.counters.update(counter for place in places for counter, _ in place.strides)

"""The names of a model file, and the functions of (t, x, u, p) that its expressions become."""

from __future__ import annotations

import graphlib
from collections.abc import Iterable
from dataclasses import dataclass
from typing import Any

from .expressions import NAME, RESERVED, ParsedExpression
from .tables import Entry


@dataclass(frozen=True)
class Scope:
    """States, inputs, parameters, and definitions in an order in which they can be evaluated."""

    states: tuple[str, ...]
    inputs: tuple[str, ...]
    params: tuple[str, ...]
    definitions: dict[str, ParsedExpression]

    @classmethod
    def of(cls, document: Entry) -> Scope:
        """Collect and check the names that a file declares."""
        owners: dict[str, str] = {}
        for section in ("states", "inputs", "params", "define"):
            for name, entry in document[section].items():
                if not NAME.fullmatch(name):
                    entry.fail("a name must be letters, digits and underscores, and not start with a digit.")
                if name in RESERVED or name in owners:
                    entry.fail(f"the name is taken by {owners.get(name, 'the language')}. Choose another.")
                owners[name] = entry.key
        known = {"t", *owners}
        definitions = {name: entry.expression(known) for name, entry in document["define"].items()}
        needs = {name: [used for used in value.names if used in definitions] for name, value in definitions.items()}
        try:
            ordered = {name: definitions[name] for name in graphlib.TopologicalSorter(needs).static_order()}
        except graphlib.CycleError as error:
            document["define"].fail(f"these depend on each other in a circle: {' -> '.join(error.args[1][:20])}.")
        states, inputs, params = (
            tuple(document[section].of_kind(dict, {})) for section in ("states", "inputs", "params")
        )
        return cls(states, inputs, params, ordered)

    def names(self, constant: bool = False) -> set[str]:
        """Return all names, or those that depend on parameters alone."""
        if not constant:
            return {"t", *self.states, *self.inputs, *self.params, *self.definitions}
        names = set(self.params)
        for name, expression in self.definitions.items():
            if names.issuperset(expression.names):
                names.add(name)
        return names

    def function(self, expressions: Any) -> ScopedFunction:
        """Return an expression, or nested lists of them, as a function."""
        needed = set(_names_in(expressions))
        for name in reversed(self.definitions):
            needed.update(self.definitions[name].names if name in needed else ())
        kept = {name: expression for name, expression in self.definitions.items() if name in needed}
        return ScopedFunction(Scope(self.states, self.inputs, self.params, kept), expressions)


@dataclass(frozen=True)
class ScopedFunction:
    """Expressions as a function of (t, x, u, p) or, if they are constant, of p alone."""

    scope: Scope
    expressions: Any

    def __call__(self, *arguments: Any) -> Any:
        *point, p = arguments
        values = dict(p)
        if point:
            t, x, u = point
            values |= {"t": t, **dict(zip(self.scope.states, x)), **dict(zip(self.scope.inputs, u))}
        for name, expression in self.scope.definitions.items():
            values[name] = expression(values)

        def evaluate(item: Any) -> Any:
            return item(values) if isinstance(item, ParsedExpression) else list(map(evaluate, item))

        return evaluate(self.expressions)

    def of_reading(self, y: Any, t: Any, x: Any, u: Any, p: Any) -> Any:
        """Evaluate with the name "reading" standing for y."""
        return self(t, x, u, {**p, "reading": y})


def _names_in(item: Any) -> Iterable[str]:
    return item.names if isinstance(item, ParsedExpression) else (name for part in item for name in _names_in(part))

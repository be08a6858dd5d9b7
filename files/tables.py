"""Read the tables of a TOML file, so that every complaint names its place."""

from __future__ import annotations

import math
from collections.abc import Collection, Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from typing import Any, NoReturn

from ..engine.errors import InputError, suggest
from .expressions import ParsedExpression, parse

_KINDS = {str: "text in quotes", bool: "true or false", dict: "a table", list: "a list"}


@dataclass(frozen=True)
class Entry:
    """A value of the file, or None for one that is absent, with its dotted key."""

    value: Any
    key: str = ""

    def __bool__(self) -> bool:
        return self.value is not None

    def __getitem__(self, name: str) -> Entry:
        return Entry(self.of_kind(dict, {}).get(name), f"{self.key}.{name}" if self.key else name)

    def fail(self, problem: str) -> NoReturn:
        """Raise an error about this entry."""
        raise InputError(f"{self.key[:200]}: {problem}" if self.key else problem)

    @contextmanager
    def blamed(self) -> Iterator[None]:
        """Put this entry's key before any error raised inside."""
        try:
            yield
        except InputError as error:
            self.fail(str(error))

    def of_kind(self, kind: type, default: Any = None) -> Any:
        """Return the value, which must be text, a truth value, a table or a list."""
        if self and not isinstance(self.value, kind):
            self.fail(f"must be {_KINDS[kind]}, not {str(self.value)[:40]!r}.")
        return self.value if self else default

    def items(self) -> list[tuple[str, Entry]]:
        """Return the entries of a table."""
        return [(name, self[name]) for name in self.of_kind(dict, {})]

    def with_keys(self, required: str, optional: str) -> Entry:
        """Check a table's keys against two lists of words."""
        known = (required + " " + optional).split()
        for name, entry in self.items():
            if name not in known:
                entry.fail(f"unknown key. {suggest(name, known)}")
        for name in required.split():
            if not self[name]:
                self.fail(f"needs the key {name!r}.")
        return self

    def expression(self, names: Collection[str]) -> ParsedExpression:
        """Return a number or a text as an expression in these names. One that is absent is zero."""
        if self and (isinstance(self.value, bool) or not isinstance(self.value, str | int | float)):
            self.fail(f"must be a number or an expression in quotes, not {str(self.value)[:40]!r}.")
        with self.blamed():
            expression = parse(str(self.value if self else 0.0))
        for name in expression.names:
            if name not in names:
                self.fail(f"the name {name[:40]!r} is not known here. {suggest(name, names)}")
        return expression

    def number(self, default: Any = None, infinite: bool = False) -> Any:
        """Return a number, which may be written as an expression such as "2*pi"."""
        if not self:
            return default
        value = self.value if isinstance(self.value, float) else float(self.expression(())({}))
        if math.isnan(value) or (math.isinf(value) and not infinite):
            self.fail(f"must be a finite number, not {value}.")
        return value

    def bounds(self) -> tuple[float, float]:
        """Return the table's min and max."""
        low, high = self["min"].number(-math.inf, infinite=True), self["max"].number(math.inf, infinite=True)
        if low > high:
            self.fail(f"min {low:g} is above max {high:g}.")
        return low, high

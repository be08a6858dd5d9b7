"""Findings: the reasons to doubt a result. Each kind is declared once, with its wording and its bit among flags.

>>> class Doubt(Kind):
...     SLOW = "It took {count} steps."
>>> finding = Doubt.SLOW(count=3)
>>> finding, finding.kind is Doubt.SLOW, Doubt.raised(Doubt.flags({Doubt.SLOW: True}))
('It took 3 steps.', True, [Doubt.SLOW])
"""

from __future__ import annotations

import enum
from collections.abc import Mapping
from typing import Any, Self

import numpy as np

from .checks import Array


class Finding(str):
    """The text that a result keeps among its warnings. It knows its `kind`, so that no code has to read it."""

    kind: Kind

    def reworded(self, text: str) -> Finding:
        """Return a finding of the same kind, such as this one with its place."""
        return self.kind.worded(text)


class Kind(enum.Enum):
    """Subclass this to declare kinds of finding. A member's value is its wording, as for `str.format`.

    The first member has the lowest bit. Flags are held in floats, so at most the first 24 may be raised in a kernel.
    """

    def __init__(self, wording: str) -> None:
        self.bit = 1 << len(type(self).__members__)

    def __call__(self, **facts: object) -> Finding:
        """Word a finding of this kind."""
        return self.worded(self.value.format(**facts))

    def worded(self, text: str) -> Finding:
        """Return a finding of this kind with another text, such as a shorter one."""
        finding = Finding(text)
        finding.kind = self
        return finding

    def __repr__(self) -> str:
        return f"{type(self).__name__}.{self.name}"

    def among(self, flags: Array) -> Array:
        """Tell where some flags have this kind."""
        return flags.astype(np.int64) & self.bit > 0

    @classmethod
    def flags(cls, conditions: Mapping[Self, Any]) -> Any:
        """Return the flags of the kinds whose condition is above zero. Conditions may be symbols or arrays."""
        return sum(kind.bit * (condition > 0) for kind, condition in conditions.items())

    @classmethod
    def raised(cls, flags: float) -> list[Self]:
        """Return the kinds in one word of flags."""
        return [kind for kind in cls if int(flags) & kind.bit]


def kind_of(warning: str) -> Kind | str:
    """Return a finding's kind. A warning that was read from a saved file is only text, and a kind of its own."""
    return warning.kind if isinstance(warning, Finding) else warning

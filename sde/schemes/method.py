"""The user's choice of scheme, order, step and accuracy, and the table of steps that follows from it."""

from __future__ import annotations

import dataclasses
from dataclasses import dataclass
from typing import Any, Literal, SupportsFloat

import numpy as np

from ...engine import checks
from ...engine.errors import InputError
from ..dynamics import Dynamics
from ..integrals.sampler import Sampler
from ..integrals.truncation import least_pieces
from ..timeline import NEARLY_ALL
from .expansion import ORDERS
from .exponential import ExponentialScheme
from .scheme import Point, Scheme
from .steps import StepTable
from .taylor import TaylorScheme

DEFAULT_TOLERANCE = 0.01


@dataclass(frozen=True)
class PathAccuracy:
    """Settings for ``accuracy="path"``; pass this object in place of the word.

    Every integral's mean-square error is at most ``constant * h**(2 * order + 1)``, with all times
    measured in `time_scale`.

    Parameters
    ----------
    constant : float
        The paper's C.
    time_scale : float, optional
        By default that of the model's fastest mode. Give 1 for the paper's rule in your own unit.
    limit : int
        The most normals for one step of one path. A plan that needs more is refused.
    """

    constant: float = 1.0
    time_scale: float | None = None
    limit: int = 10_000_000

    def __post_init__(self) -> None:
        checks.positive("constant", self.constant)
        checks.count("limit", self.limit)
        if self.time_scale is not None:
            checks.positive("time_scale", self.time_scale)


SchemeName = Literal["auto", "taylor", "exponential"]
Accuracy = Literal["law", "path"] | PathAccuracy


@dataclass(frozen=True)
class Method:
    """Checked settings. `path` is None for accuracy "law", and `step` is None where it is to be chosen."""

    order: float
    step: float | None
    path: PathAccuracy | None
    tolerance: float
    scheme: str = "auto"
    lead: int | None = None  # if trials are to cover only so many first outputs

    @classmethod
    def of(
        cls, order: Any, step: Any, accuracy: Any, tolerance: Any = DEFAULT_TOLERANCE, scheme: Any = "auto"
    ) -> Method:
        """Check the user's arguments."""
        if checks.number("order", order) not in ORDERS:
            raise InputError(f"order must be one of {ORDERS}, not {order!r}.")
        if not isinstance(accuracy, PathAccuracy):
            accuracy = PathAccuracy() if checks.choice("accuracy", accuracy, ("law", "path")) == "path" else None
        step = None if step is None else checks.positive("step", step)
        if checks.choice("scheme", scheme, ("auto", "taylor", "exponential")) == "exponential" and accuracy:
            raise InputError("The exponential scheme is accurate in law only. Use accuracy 'law', or scheme 'taylor'.")
        return cls(float(order), step, accuracy, checks.positive("tolerance", tolerance), scheme)

    @property
    def accuracy(self) -> str:
        """Either "law" or "path"."""
        return "path" if self.path else "law"

    def schemes(self, dynamics: Dynamics) -> list[Scheme]:
        """Return the schemes to choose from. With a given step there is one, and by default it is the paper's."""
        explicit = TaylorScheme(dynamics, self.order, self.accuracy, flow=not self.step and self.order > 1)
        free = self.scheme == "auto" and not self.step and not self.path and self.order > 1
        if self.scheme != "exponential" and not free:
            return [explicit]
        exponential = ExponentialScheme(dynamics, self.order, self.accuracy)
        return [explicit, exponential] if free else [exponential]

    def time_scale(self, of_model: SupportsFloat) -> float:
        """Return the unit in which Algorithm 1 measures time."""
        return (self.path and self.path.time_scale) or float(of_model)

    def pieces(self, scheme: Scheme, longest: float, time_scale: SupportsFloat) -> int:
        """Return the number of pieces for a run's longest step, or refuse it."""
        if self.path and self.order > 2:
            # The Levy areas mostly decide, and they are known long before the higher terms are derived.
            self._pieces(TaylorScheme(scheme.dynamics, 1.0, "path").sampler, longest, time_scale)
        return self._pieces(scheme.sampler, longest, time_scale)

    def _pieces(self, sampler: Sampler, longest: float, time_scale: SupportsFloat) -> int:
        if not self.path or not sampler.in_pieces:
            return 1
        relative = longest / self.time_scale(time_scale)
        most = least_pieces(sampler.terms, sampler.area_q, self.order, self.path.constant, relative)
        if most * sampler.normals > self.path.limit:
            raise InputError(
                f"Order {self.order} on the path at step {longest:.3g} needs {most * sampler.normals:.3g} "
                f"normals a step, and the limit is {self.path.limit:.3g}. Use a longer step, a lower order, "
                "accuracy 'law' if only the distribution matters, or a PathAccuracy with a larger constant or limit."
            )
        return most

    def with_pieces(self, scheme: Scheme, table: StepTable, time_scale: SupportsFloat) -> StepTable:
        """Return a table with the pieces that its steps need."""
        if not self.path:
            return table
        pieces = share_of_pieces(self.pieces(scheme, table.longest, time_scale), table.step, table.longest)
        return dataclasses.replace(table, pieces=pieces)


def share_of_pieces(pieces: Any, length: Any, longest: Any, library: Any = np) -> Any:
    """Return the pieces of a shorter step, which need be no shorter than those of the longest."""
    return library.ceil(pieces * length / longest * NEARLY_ALL)


def time_scale(dynamics: Dynamics, start: Point, span: float) -> float:
    """Return the typical time scale at some points, or `span` for a model that has none."""
    rate = float(np.median(dynamics.rate(*start.arguments)))
    return 1 / rate if rate * span > 1e-6 else span

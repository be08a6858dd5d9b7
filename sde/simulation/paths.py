"""The results of a simulation."""

from __future__ import annotations

from dataclasses import dataclass, field
from typing import TYPE_CHECKING, Any, SupportsFloat

import numpy as np

from ...engine import plotting
from ...engine.checks import Array
from ..space import StateSpace

if TYPE_CHECKING:
    import pandas
    from matplotlib.figure import Figure


class _FloatOnDemand:
    """A field without a default, which calls `float` on its value only when it is read."""

    def __set_name__(self, owner: type, name: str) -> None:
        self._name = name

    def __set__(self, instance: object, value: SupportsFloat) -> None:
        instance.__dict__[self._name] = value

    def __get__(self, instance: object, owner: type | None = None) -> float:
        if instance is None:
            raise AttributeError(self._name)  # which tells `dataclass` that there is no default
        return float(instance.__dict__[self._name])


@dataclass(frozen=True, kw_only=True, eq=False)
class Simulated:
    """The settings that every result of a simulation reports."""

    times: Array = field(repr=False)
    names: tuple[str, ...]
    space: StateSpace = field(default=StateSpace(), repr=False)
    scheme: str
    order: float
    accuracy: str
    step: float
    steps: int
    time_scale: float = _FloatOnDemand()  # pyright: ignore[reportAssignmentType]
    seed: int | None
    bounded_steps: int
    warnings: tuple[str, ...]

    def __getstate__(self) -> dict[str, Any]:
        """Keep the time scale as a number, and not the model that it comes from."""
        return self.__dict__ | {"time_scale": self.time_scale}


def method_text(result: Simulated) -> str:
    """Return a result's scheme as a plot's title names it."""
    return f"order {result.order} ({result.accuracy})" if result.scheme == "taylor" else "exponential scheme"


@dataclass(frozen=True, kw_only=True, eq=False)
class Paths(Simulated):
    """Simulated paths.

    Attributes
    ----------
    times : ndarray, shape (time,)
    states : ndarray, shape (path, time, state)
    stop_times : ndarray, shape (path,)
        When each path reached its `stop`. NaN if it never did.
    names : tuple of str
    space : StateSpace
        The turns of the wrapped states, for plots. It may change. The paths themselves are not wrapped.
    scheme : {"taylor", "exponential"}
    order : float
    accuracy : {"law", "path"}
    step : float
        The longest step taken.
    steps : int
        The most steps that a path took.
    time_scale : float
        The time scale of the model's fastest mode at the start.
    seed : int or None
        Repeats the run. None for given increments.
    bounded_steps : int
        How many steps, on all paths together, met a bound or dropped their higher terms near a root.
    warnings : tuple of str
    """

    states: Array = field(repr=False)
    stop_times: Array = field(repr=False)

    def to_pandas(self) -> pandas.DataFrame:
        """Return the states as columns, indexed by path and time.

        Returns
        -------
        pandas.DataFrame
        """
        import pandas

        index = pandas.MultiIndex.from_product([range(len(self.states)), self.times], names=["path", "time"])
        return pandas.DataFrame(self.states.reshape(-1, len(self.names)), index, list(self.names))

    def plot(self) -> Figure:
        """Return a figure of the first paths and, for many, the median with a 90% band.

        Returns
        -------
        matplotlib.figure.Figure
        """
        figure, axes = plotting.panels(self.names, f"Simulated paths, {method_text(self)}")
        many = len(self.states) >= 20
        states = self.space.gathered(self.states.transpose(1, 2, 0)) if many else self.states.transpose(1, 2, 0)
        for axis, values in zip(axes, states.swapaxes(0, 1)):
            axis.plot(self.times, values[:, : 5 if many else 20], linewidth=0.7, color="0.5" if many else None)
            if many:
                middle, lower, upper = np.quantile(values, [0.5, 0.05, 0.95], axis=1)
                plotting.band(axis, self.times, middle, lower, upper, "median and 90% band")
        if many:
            plotting.legend(axes[0])
        return figure

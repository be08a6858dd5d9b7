"""The interface that all controllers share."""

from __future__ import annotations

import abc
from dataclasses import dataclass, field
from typing import Any, ClassVar, Self

import numpy as np

from ..engine import archive, checks
from ..engine.checks import Array, Vector
from ..engine.errors import InputError, NumericalError
from ..engine.storage import PathLike
from ..filtering import Filter
from .problem import Problem

CONTROLLER_FORMAT = 2
# A call may come this share of a period early, as clocks and sums of floats do.
CLOCK_SLACK = 0.01


@dataclass(kw_only=True, eq=False)
class Controller(abc.ABC):
    """A designed controller. Call it with ``(t, x)`` once every period, and hold the input that it returns.

    Attributes
    ----------
    method : str
    period : float
    states, inputs : tuple of str
    scheme : {"taylor", "exponential"} or None
        The scheme that the design simulated with, if it did.
    converged : bool
    warnings : tuple of str
    times : ndarray, shape (period + 1,)
        The edges of the periods that the design covers.
    bounds, memory : ndarray
        The inputs' bounds and what the run so far has left, in the form that `act` uses. They may change.
    """

    kind: ClassVar[str]

    method: str
    period: float
    states: tuple[str, ...]
    inputs: tuple[str, ...]
    scheme: str | None = None
    converged: bool = True
    warnings: tuple[str, ...] = ()
    times: Array = field(repr=False)
    bounds: Array = field(repr=False)
    memory: Array | None = field(default=None, repr=False)

    def __call__(self, t: float, x: Vector | Filter) -> Array:
        """Return the input to hold from time t.

        Parameters
        ----------
        t : float
        x : array_like, mapping or filtering.Filter
            A state, a (sample, state) cloud or a filter. MPPI plans from the whole belief, and the other
            controllers use its mean.

        Returns
        -------
        ndarray, shape (input,)
            Always within the inputs' bounds.
        """
        t = checks.number("t", t)
        wanted = self.belief_samples
        if isinstance(x, Filter):
            cloud = x.samples(wanted)[:, places(self.states, x.model.states, "filter")]
        elif wanted == 1:
            cloud = self._cloud(x).mean(axis=0, keepdims=True)
        else:
            cloud = self._cloud(x)
            cloud = cloud[np.linspace(0, len(cloud) - 1, wanted).round().astype(int)]
        u, memory = self.act(t, cloud[..., None], self.memory, 1)
        if not np.isfinite(u).all():
            raise NumericalError(f"The controller gave {u[:, 0]} at time {t:.12g} for the state {cloud.mean(axis=0)}.")
        self.memory = memory
        return u[:, 0]

    def reset(self) -> None:
        """Forget the run so far, such as a warm start or a PID's integral."""
        self.memory = None

    def save(self, path: PathLike) -> None:
        """Write the controller, with its memory of the run so far. `control.load` needs nothing else.

        Parameters
        ----------
        path : str or path-like
        """
        common = {
            name: getattr(self, name)
            for name in ("method", "period", "states", "inputs", "scheme", "converged", "warnings")
        }
        common |= {"edges": self.times, "limits": self.bounds, "memory": self.memory}
        archive.save(path, "controller", CONTROLLER_FORMAT, {"kind": self.kind, **common, **self.stored()})

    @property
    def belief_samples(self) -> int:
        """How many samples of a belief the controller can use; 1 means the mean."""
        return 1

    def _cloud(self, x: Any) -> Array:
        """Check a state or several, and return them as (sample, state)."""
        if hasattr(x, "keys") or checks.array("x", x).ndim != 2:
            return checks.vector("x", x, self.states)[None]
        cloud = checks.array("x", x)
        if cloud.shape[1] != len(self.states) or not len(cloud):
            raise InputError(f"x must be a state, or samples by {len(self.states)} states, not {cloud.shape}.")
        return cloud

    def _period_at(self, t: float) -> int:
        """Return the period of a time, which may be a little early."""
        if not self.times[0] - self.period / 2 <= t <= self.times[-1] + self.period / 2:
            raise InputError(
                f"The time {t:.12g} is outside the design, from {self.times[0]:.12g} to {self.times[-1]:.12g}. "
                "Design for a longer horizon. To regulate without end, always pass the first time."
            )
        return min(int((t - self.times[0]) / self.period + CLOCK_SLACK), len(self.times) - 2)

    @abc.abstractmethod
    def act(self, t: float, cloud: Array, memory: Array | None, threads: int) -> tuple[Array, Array | None]:
        """Choose inputs for many closed loops at once. This serves itokit's own loops, and may change.

        Parameters
        ----------
        t : float
        cloud : ndarray, shape (sample, state, path)
        memory : ndarray or None
            What the last call returned, or None at the first.
        threads : int

        Returns
        -------
        inputs : ndarray, shape (input, path)
        memory : ndarray or None
        """

    @abc.abstractmethod
    def stored(self) -> dict[str, Any]:
        """Return what a file must hold beyond the common fields. This serves `save`, and may change.

        Returns
        -------
        dict
        """

    @classmethod
    @abc.abstractmethod
    def restored(cls, content: dict[str, Any], common: dict[str, Any]) -> Self:
        """Undo `stored`, or raise ValueError if the parts do not fit. This serves `load`, and may change.

        Parameters
        ----------
        content : dict
        common : dict
            The fields of `Controller`.

        Returns
        -------
        Controller
        """


def fields_for(problem: Problem, method: str) -> dict[str, Any]:
    """Return the common fields of a controller for this problem."""
    names: dict[str, Any] = {"states": problem.model.states, "inputs": problem.model.inputs}
    names |= {"scheme": problem.chosen and problem.chosen.integrator.scheme.name}
    return {"method": method, "period": problem.period, "times": problem.edges, "bounds": problem.limits, **names}


def places(wanted: tuple[str, ...], available: tuple[str, ...], owner: str) -> list[int]:
    """Return where each of the controller's names stands among another model's."""
    if missing := [name for name in wanted if name not in available]:
        raise InputError(f"The controller needs {missing}, but the {owner} has {list(available)}. Use the same names.")
    return [available.index(name) for name in wanted]

"""The interface that all controllers share."""

from __future__ import annotations

import abc
from dataclasses import dataclass, field
from typing import Any, ClassVar, Self

import numpy as np

from ..filtering import Filter
from ..sde import InputError, NumericalError, archive, checks
from ..sde.checks import Array
from ..sde.storage import PathLike
from .beliefs import belief_samples
from .problem import Problem

CONTROLLER_FORMAT = 1


@dataclass(kw_only=True, eq=False)
class Controller(abc.ABC):
    """A designed controller. Call it with ``(t, x)`` once every period, and hold the input that it returns.

    `x` is a state, a `Filter`, or a (sample, state) cloud. MPPI plans from the whole belief, and the other
    controllers use its mean. The input is always within its bounds.

    Attributes
    ----------
    method : str
    period : float
    states, inputs : tuple of str
    converged : bool
    warnings : tuple of str
    """

    _kind: ClassVar[str]

    method: str
    period: float
    states: tuple[str, ...]
    inputs: tuple[str, ...]
    converged: bool = True
    warnings: tuple[str, ...] = ()
    _edges: Array = field(repr=False)
    _limits: Array = field(repr=False)
    _memory: Array | None = field(default=None, repr=False)

    def __call__(self, t: float, x: Any) -> Array:
        """Return the input to hold from time t."""
        t, wanted = checks.number("t", t), self._samples_wanted
        if isinstance(x, Filter):
            cloud = belief_samples(x, wanted)[:, places(self.states, x.model.states, "filter")]
        elif wanted == 1:
            cloud = self._cloud(x).mean(axis=0, keepdims=True)
        else:
            cloud = self._cloud(x)
            cloud = cloud[np.linspace(0, len(cloud) - 1, wanted).round().astype(int)]
        u, memory = self._act(t, cloud[..., None], self._memory, 1)
        if not np.isfinite(u).all():
            raise NumericalError(f"The controller gave {u[:, 0]} at time {t:.12g} for the state {cloud.mean(axis=0)}.")
        self._memory = memory
        return u[:, 0]

    def reset(self) -> None:
        """Forget the run so far, such as a warm start or a PID's integral."""
        self._memory = None

    def save(self, path: PathLike) -> None:
        """Write the controller, with its memory of the run so far. `control.load` needs nothing else."""
        common = {
            name: getattr(self, name) for name in ("method", "period", "states", "inputs", "converged", "warnings")
        }
        common |= {"edges": self._edges, "limits": self._limits, "memory": self._memory}
        archive.save(path, "controller", CONTROLLER_FORMAT, {"kind": self._kind, **common, **self._stored()})

    @property
    def _samples_wanted(self) -> int:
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
        """Return the period of a time, which may be a little early, as clocks and sums of floats are."""
        if not self._edges[0] - self.period / 2 <= t <= self._edges[-1] + self.period / 2:
            raise InputError(
                f"The time {t:.12g} is outside the design, from {self._edges[0]:.12g} to {self._edges[-1]:.12g}. "
                "Design for a longer horizon. To regulate without end, always pass the first time."
            )
        return min(int((t - self._edges[0]) / self.period + 0.01), len(self._edges) - 2)

    @abc.abstractmethod
    def _act(self, t: float, cloud: Array, memory: Array | None, threads: int) -> tuple[Array, Array | None]:
        """Return the (input, path) inputs and the new memory, for a (sample, state, path) belief."""

    @abc.abstractmethod
    def _stored(self) -> dict[str, Any]:
        """Return what a file must hold beyond the common fields."""

    @classmethod
    @abc.abstractmethod
    def _restored(cls, content: dict[str, Any], **common: Any) -> Self:
        """Undo `_stored`, and raise ValueError if the parts do not fit together."""


def fields_for(problem: Problem, method: str) -> dict[str, Any]:
    """Return the common fields of a controller for this problem."""
    names = {"states": problem.model.states, "inputs": problem.model.inputs}
    return {"method": method, "period": problem.period, "_edges": problem.edges, "_limits": problem.limits, **names}


def places(wanted: tuple[str, ...], available: tuple[str, ...], owner: str) -> list[int]:
    """Return where each of the controller's names stands among another model's."""
    if missing := [name for name in wanted if name not in available]:
        raise InputError(f"The controller needs {missing}, but the {owner} has {list(available)}. Use the same names.")
    return [available.index(name) for name in wanted]

"""The interface that all controllers share."""

from __future__ import annotations

import abc
import math
from dataclasses import dataclass, field
from typing import Any, ClassVar, NamedTuple, Self

import numpy as np

from ..engine import archive, checks
from ..engine.caching import lazy
from ..engine.checks import Array, Vector
from ..engine.compiler import Binding, Job
from ..engine.errors import InputError, NumericalError, warn
from ..engine.storage import PathLike
from ..filtering import Filter
from ..sde.timeline import Inputs
from .equilibrium import OperatingPoint
from .forecast import Forecast
from .online import CLOCK_SLACK, Trouble
from .problem import Problem

CONTROLLER_FORMAT = 2
UNKEPT = (
    "the controller found no plan that keeps the constraints, and chose one that breaks them least. "
    "If it could have acted sooner, lengthen its lookahead."
)
LOST = "the controller found no plan that stays finite, and kept to its last one. Check the state and the model."
UNSETTLED = "the controller's plan had not settled at the limit on iterations, so its input may be far from the best."
TROUBLES = {Trouble.NO_PLAN: LOST, Trouble.UNKEPT: UNKEPT, Trouble.UNSETTLED: UNSETTLED}


class Situation(NamedTuple):
    """What a controller chooses from, in many closed loops at once."""

    t: float
    cloud: Array  # (sample, state, path)
    held: Array | None  # (input, path): the last inputs, if there were any
    memory: Array | None  # what the last decision left
    forecast: Forecast
    threads: int = 1


class Decision(NamedTuple):
    """The (input, path) inputs and the next memory. `troubles` tells, for each kind, on which paths it came up."""

    inputs: Array
    memory: Array | None = None
    troubles: dict[str, Array] | None = None


def within_limits(u: Array, held: Array | None, bounds: Array, slew: Array) -> Array:
    """Clip (input, path) inputs to how far they may move, and to their bounds."""
    if held is not None:
        u = np.minimum(np.maximum(u, held - slew), held + slew)
    return np.minimum(np.maximum(u, bounds[0]), bounds[1])


@dataclass(kw_only=True, eq=False)
class Controller(abc.ABC):
    """A designed controller. Call it with ``(t, x)`` once every period, and hold the input that it returns.

    Attributes
    ----------
    method : str
    period : float
    states, inputs : tuple of str
        `inputs` names those that it chooses.
    about : OperatingPoint or None
        The operating point that the design used.
    scheme : {"taylor", "exponential"} or None
        The scheme that the design simulated with, if it did.
    converged : bool
    warnings : tuple of str
    times : ndarray, shape (period + 1,)
        The edges of the periods that the design covers.
    endless : bool
        Whether the design has no horizon.
    bounds, slew, forecast, held, memory, revision, called_at
        The inputs' limits, the known inputs of the design, and what the run so far has left. They may change.
    """

    kind: ClassVar[str]
    # Whether it plans at each call, and so can use a new forecast.
    replans: ClassVar[bool] = False
    # How many paths to hand it at once: fewer, the longer it takes.
    batch: ClassVar[int] = 16_384

    method: str
    period: float
    states: tuple[str, ...]
    inputs: tuple[str, ...]
    scheme: str | None = None
    converged: bool = True
    warnings: tuple[str, ...] = ()
    times: Array = field(repr=False)
    about: OperatingPoint | None = field(default=None, repr=False)
    endless: bool = False
    bounds: Array = field(repr=False)
    slew: Array = field(repr=False)
    forecast: Forecast = field(repr=False)
    held: Array | None = field(default=None, repr=False)
    memory: Array | None = field(default=None, repr=False)
    revision: Forecast | None = field(default=None, repr=False)
    called_at: float | None = field(default=None, init=False, repr=False)

    def __call__(self, t: float, x: Vector | Filter, inputs: Inputs | None = None) -> Array:
        """Return the input to hold from time t.

        Parameters
        ----------
        t : float
        x : array_like, mapping or filtering.Filter
            A state, a (sample, state) cloud or a filter. MPPI plans from the whole belief, and the other
            controllers use its mean.
        inputs : DataFrame, mapping or array_like, optional
            A new forecast of the known inputs, which `mpc` and `mppi` keep until the next. An array has a value for
            each period from t on, and its last one holds afterwards.

        Returns
        -------
        ndarray, shape (input,)
            The chosen inputs, always within their bounds and slew limits.
        """
        t = t if type(t) is float and math.isfinite(t) else checks.number("t", t)
        cloud, forecast = self._belief(x), self._forecast_at(t, inputs)
        if self.called_at is not None and 0 <= t - self.called_at < self.period / 2 and (self.slew < np.inf).any():
            warn(["The controller was called twice within a period, and each call may use up the slew limit anew."])
        troubles = self._by_routine(t, cloud, forecast)
        troubles = self._with_care(t, cloud, forecast) if troubles is None else troubles
        self.called_at, self.revision = t, None if forecast is self.forecast else forecast
        self._report(t, troubles)
        return self.held.flatten()  # type: ignore[union-attr]

    def __getstate__(self) -> dict[str, Any]:
        """A copy must not share the arrays in which calls work."""
        return {name: value for name, value in self.__dict__.items() if name != "_binding"}

    @lazy
    def _binding(self) -> Binding | None:
        return (job := self.online()) and job.bound()

    def _by_routine(self, t: float, cloud: Array, forecast: Forecast) -> list[str] | None:
        """Choose in one compiled call, and return the troubles. Return None if there is no routine, or it failed."""
        if not (binding := self._binding):
            return None
        arrays = binding.arrays
        arrays["now"][0], arrays["x"][:] = t, cloud
        arrays["held"][:] = math.nan if self.held is None else self.held.T
        self._hand_over(binding, t, forecast)
        if binding.call():
            return None
        self.held, self.memory = arrays["held"][:, None].copy(), self._taken_back(binding)
        flags = int(arrays["flags"].item())
        return [message for trouble, message in TROUBLES.items() if flags & trouble] if flags else []

    def _hand_over(self, binding: Binding, t: float, forecast: Forecast) -> None:  # noqa: B027
        """Write the memory, and all else that changes, into the routine's fields."""

    def _taken_back(self, binding: Binding) -> Array | None:
        """Return the memory that the routine has kept."""
        return None

    def _with_care(self, t: float, cloud: Array, forecast: Forecast) -> list[str]:
        """Choose as for a batch of closed loops, with all checks and messages."""
        u, memory, troubles = self._decide(Situation(t, cloud[..., None], self.held, self.memory, forecast))
        if not all(map(math.isfinite, u.flat)):
            raise NumericalError(f"The controller gave {u[:, 0]} at time {t:.12g} for the state {cloud.mean(axis=0)}.")
        self.held, self.memory = within_limits(u, self.held, self.bounds, self.slew), memory
        return [trouble for trouble, paths in (troubles or {}).items() if paths[0]]

    def _belief(self, x: Any) -> Array:
        """Return the (sample, state) values that the controller can use."""
        wanted = self.belief_samples
        if isinstance(x, Filter):
            if wanted == 1 and x.model.states == self.states:
                return x.mean[None]
            return x.samples(wanted)[:, places(self.states, x.model.states, "filter")]
        if len(cloud := self._cloud(x)) == wanted:
            return cloud
        if wanted == 1:
            return cloud.mean(axis=0, keepdims=True)
        return cloud[np.linspace(0, len(cloud) - 1, wanted).round().astype(int)]

    def _decide(self, situation: Situation) -> Decision:
        """Choose for the user's own loop."""
        return self.act(situation)

    def _report(self, t: float, troubles: list[str]) -> None:
        for trouble in troubles:
            warn([f"At time {t:.12g}, {trouble}"])

    def _forecast_at(self, t: float, inputs: Inputs | None) -> Forecast:
        if inputs is None and not (self.replans and self.forecast.names):
            return self.forecast
        forecast = (self.revision or self.forecast).revised(inputs, t, self.period)
        if self.replans and forecast.names:
            forecast.require_complete()
            warn(forecast.shortfall(t, t))
            return forecast
        if inputs is not None and not np.allclose(forecast.at(np.array([t])), self.forecast.at(np.array([t]))):
            warn([f"{self.method} keeps to the known inputs of its design, and these differ. Use mpc to follow them."])
        return self.forecast

    def reset(self, held: Vector | None = None) -> None:
        """Forget the run so far, such as a warm start, a PID's integral or a newer forecast.

        Parameters
        ----------
        held : array_like or mapping, optional
            The input that acts now. Slew limits and the costs of moves then apply to the first call too.
        """
        self.held = None if held is None else checks.vector("held", held, self.inputs)[:, None]
        self.memory = self.revision = self.called_at = None

    def save(self, path: PathLike) -> None:
        """Write the controller, with its memory of the run so far. `control.load` needs nothing else.

        Parameters
        ----------
        path : str or path-like
        """
        common = {
            name: getattr(self, name)
            for name in ("method", "period", "states", "inputs", "scheme", "converged", "warnings", "about", "endless")
        }
        common |= {"edges": self.times, "limits": self.bounds, "memory": self.memory}
        common |= {"slew": self.slew, "held": self.held, "forecast": self.forecast.stored()}
        common |= {"revision": self.revision and self.revision.stored()}
        archive.save(path, "controller", CONTROLLER_FORMAT, {"kind": self.kind, **common, **self.stored()})

    @property
    def belief_samples(self) -> int:
        """How many samples of a belief the controller can use; 1 means the mean."""
        return 1

    def _cloud(self, x: Any) -> Array:
        """Check a state or several, and return them as (sample, state)."""
        if type(x) is list and all(isinstance(value, float) for value in x):
            x = np.array(x)
        size = (len(self.states),)
        if isinstance(x, np.ndarray) and x.dtype == float and x.shape == size and math.isfinite(sum(x.tolist())):
            return x[None]
        if hasattr(x, "keys") or checks.array("x", x).ndim != 2:
            return checks.vector("x", x, self.states)[None]
        cloud = checks.array("x", x)
        if cloud.shape[1] != len(self.states) or not len(cloud):
            raise InputError(f"x must be a state, or samples by {len(self.states)} states, not {cloud.shape}.")
        return cloud

    def _period_at(self, t: float) -> int:
        """Return the period of a time, which may be a little early."""
        if not (self.endless or self.times[0] - self.period / 2 <= t <= self.times[-1] + self.period / 2):
            raise InputError(
                f"The time {t:.12g} is outside the design, from {self.times[0]:.12g} to {self.times[-1]:.12g}. "
                "Design for a longer horizon, or for none with lqr, mpc or mppi."
            )
        return max(min(int((t - self.times[0]) / self.period + CLOCK_SLACK), len(self.times) - 2), 0)

    def _reach(self, t: float, ahead: int) -> tuple[int, float, bool]:
        """Return a plan's periods, its length, and whether it ends at the horizon. Planning goes on past that."""
        left = self.times.item(-1) - t
        remaining = math.ceil(left / self.period - CLOCK_SLACK)
        if 0 < remaining <= ahead and not self.endless:
            return remaining, left, True
        return ahead, ahead * self.period, False

    def _edges(self, periods: int, length: float) -> Array:
        """Return the edges of a plan, counted from its start."""
        return np.append(self.period * np.arange(periods), length)

    def _row_at(self, t: float) -> int:
        """Return the row of a table that has one for each period, and then one for the operating point."""
        row = round((t - self.times.item(0)) / self.period)
        return row if 0 <= row < len(self.times) and not self.endless else len(self.times) - 1

    def online(self, exported: bool = False) -> Job | None:
        """Return the routine of one call, if this kind has one. This serves calls and `files.export`, and may change.

        Parameters
        ----------
        exported : bool
            Whether it must do without Python.

        Returns
        -------
        Job or None
        """
        return None

    @abc.abstractmethod
    def act(self, situation: Situation) -> Decision:
        """Choose inputs for many closed loops at once. This serves itokit's own loops, and may change.

        Parameters
        ----------
        situation : Situation

        Returns
        -------
        Decision
            Its inputs are yet to be clipped to their limits.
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
            The fields of `Controller`, with the memory.

        Returns
        -------
        Controller
        """


def fields_for(problem: Problem, method: str) -> dict[str, Any]:
    """Return the common fields of a controller for this problem."""
    names: dict[str, Any] = {"states": problem.model.states, "inputs": problem.inputs, "endless": problem.endless}
    names |= {"scheme": problem.chosen and problem.chosen.integrator.scheme.name}
    names |= {"slew": problem.slew, "forecast": problem.forecast}
    return {"method": method, "period": problem.period, "times": problem.edges, "bounds": problem.limits, **names}


def places(wanted: tuple[str, ...], available: tuple[str, ...], owner: str) -> list[int]:
    """Return where each of the controller's names stands among another model's."""
    if missing := [name for name in wanted if name not in available]:
        raise InputError(f"The controller needs {missing}, but the {owner} has {list(available)}. Use the same names.")
    return [available.index(name) for name in wanted]

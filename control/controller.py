"""The interface that all controllers share."""

from __future__ import annotations

import abc
import dataclasses
import math
from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import Any, ClassVar, NamedTuple, TypedDict

import numpy as np

from ..engine import archive, checks
from ..engine.caching import lazy
from ..engine.checks import Array, Vector
from ..engine.compiler import Job, Status
from ..engine.errors import InputError, NumericalError, warn
from ..engine.storage import PathLike
from ..filtering import Filter
from ..sde.timeline import Inputs
from .clock import PeriodClock
from .equilibrium import OperatingPoint
from .findings import CallDoubt
from .forecast import Forecast
from .limits import InputLimits
from .problem import Problem
from .step import BoundStep, ControlState, Use, with_more_room

CONTROLLER_FORMAT = 2


class Common(TypedDict):
    """The fields that every kind of controller needs, from its problem or from a file."""

    method: str
    period: float
    states: tuple[str, ...]
    inputs: tuple[str, ...]
    scheme: str | None
    times: Array
    endless: bool
    bounds: Array
    slew: Array
    forecast: Forecast


def common_fields(problem: Problem, method: str) -> Common:
    """Return those of a controller for this problem."""
    limits = problem.limits
    return Common(
        method=method,
        period=problem.period,
        states=problem.model.states,
        inputs=problem.inputs,
        scheme=problem.chosen and problem.chosen.integrator.scheme.name,
        times=problem.edges,
        endless=problem.endless,
        bounds=np.array([limits.lower, limits.upper])[..., None],
        slew=limits.slew[:, None],
        forecast=problem.forecast,
    )


class FilterChoice(NamedTuple):
    """A kind of filter, by its name on the command line, and the size of its cloud if it has one."""

    method: str
    particles: int | None

    @classmethod
    def of(cls, filter: Filter) -> FilterChoice:
        """Describe a filter."""
        return cls(filter.recursion.method, filter.recursion.particles or None)


class Attempt(NamedTuple):
    """A row of the table of `design`. Without a cost, the `remark` says why the designer was left out."""

    method: str
    cost: float | None
    cost_se: float | None
    violation: float | None
    remark: str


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
    notes : tuple of str
        What the design had to do without, such as a first guess that failed. These cast no doubt on its checks.
    tried : tuple of (method, cost, cost_se, violation, remark)
        From `design`, a named tuple for each designer: its cost on common paths, or None and why it was left out.
    feedback : (method, particles) or None
        The kind of filter that it was designed or scored with. ``itokit export`` writes that one.
    times : ndarray, shape (period + 1,)
        The edges of the periods that the design covers.
    endless : bool
        Whether the design has no horizon.
    bounds, slew, forecast, state, revision
        The inputs' limits, the known inputs of the design, and what the run so far has left. They may change.
    """

    kind: ClassVar[str]
    # Whether it plans at each call, and so can use a new forecast.
    replans: ClassVar[bool] = False
    # How many paths to hand it at once: fewer, the longer it takes.
    batch: ClassVar[int] = 16_384
    # Whether it makes its choice in Python, before its step program runs.
    in_python: ClassVar[bool] = False
    failure: ClassVar[str] = "The controller gave {u} at time {t:.12g} for the state {x}."

    method: str
    period: float
    states: tuple[str, ...]
    inputs: tuple[str, ...]
    scheme: str | None = None
    converged: bool = True
    warnings: tuple[str, ...] = ()
    notes: tuple[str, ...] = field(default=(), repr=False)
    tried: tuple[Attempt, ...] = field(default=(), repr=False)
    feedback: FilterChoice | None = field(default=None, repr=False)
    times: Array = field(repr=False)
    about: OperatingPoint | None = field(default=None, repr=False)
    endless: bool = False
    bounds: Array = field(repr=False)
    slew: Array = field(repr=False)
    forecast: Forecast = field(repr=False)
    state: ControlState = field(init=False, repr=False)
    revision: Forecast | None = field(default=None, init=False, repr=False)

    def __post_init__(self) -> None:
        self.state = self._first_state(1)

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
        cloud = self._belief(x)
        forecast = self._forecast_at(t, inputs)
        self.step(self._online, t, cloud[..., None], forecast)
        self.revision = None if forecast is self.forecast else forecast
        if flags := self.state.flags.item():
            facts = {"first": forecast.times[0], "last": forecast.times[-1], "start": t, "end": t}
            warn(kind(place=f"At time {t:.12g}", **facts) for kind in CallDoubt.raised(flags))
        return self.state.held.flatten()

    def __getstate__(self) -> dict[str, object]:
        """A copy must not share the arrays in which calls work."""
        kept = {name: value for name, value in vars(self).items() if name != "_online"}
        return {**kept, "state": self.state.map(np.copy)}

    @lazy
    def _online(self) -> BoundStep:
        return BoundStep(self.job("call", self.state, self.limits), self.state, 1)

    def in_batch(self, paths: int, plant: InputLimits, threads: int) -> BoundStep:
        """Return the step program for so many new closed loops. This serves itokit's own loops, and may change.

        Parameters
        ----------
        paths : int
        plant : InputLimits
            They apply after the controller's own.
        threads : int

        Returns
        -------
        BoundStep
        """
        state = self._first_state(paths)
        return BoundStep(self.job("batch", state, self.limits.then(plant)), state, threads)

    def job(self, use: Use, state: ControlState, limits: InputLimits) -> Job:
        """Return the step program with all its values. This serves calls, loops and `files.export`, and may change.

        Parameters
        ----------
        use : {"call", "batch", "export"}
        state : ControlState
        limits : InputLimits

        Returns
        -------
        Job
        """
        routine, tables, sizes = self.program(use)
        common = {"clock": [*self._clock], "limits": np.ravel([*limits]), "in batch": use == "batch"}
        room = {"paths": state.flags.size, "memory": state.memory.size, "forecast": 1}
        return Job(routine, {**common, **state.named(), **tables}, {**room, **sizes})

    def step(self, bound: BoundStep, t: float, cloud: Array, forecast: Forecast) -> None:
        """Take one step in some closed loops. This serves calls and itokit's own loops, and may change.

        Parameters
        ----------
        bound : BoundStep
            Its state then holds the inputs and the findings.
        t : float
        cloud : ndarray, shape (sample, state, path)
        forecast : Forecast
        """
        bound.now[0] = t
        bound.x[:] = cloud[0]
        if self.replans and forecast.names and forecast is not bound.forecast:
            bound.foresee(forecast)
        self._prepare(bound, t, cloud, forecast)
        if not (status := bound.binding.call()):
            return
        if status == Status.TOO_MANY_STEPS:
            bound.bind(with_more_room(bound.job))
            return self.step(bound, t, cloud, forecast)
        if status == Status.BAD_TIME:
            raise self._outside(t)
        raise NumericalError(self.failure.format(u=bound.wanted[:, 0], t=t, x=cloud[..., 0].mean(axis=0)))

    @abc.abstractmethod
    def program(self, use: Use) -> Job:
        """Return the routine that a `ControlStep` has made, with this kind's own tables and limits. This may change.

        Parameters
        ----------
        use : {"call", "batch", "export"}

        Returns
        -------
        Job
        """

    def _prepare(self, bound: BoundStep, t: float, cloud: Array, forecast: Forecast) -> None:  # noqa: B027
        """Do the part of a step that needs Python, if there is any."""

    @property
    def _first_memory(self) -> Array:
        """What one loop remembers before its first step."""
        return np.zeros(0)

    def _first_state(self, paths: int) -> ControlState:
        held = np.full((len(self.inputs), paths), np.nan)
        return ControlState(held, np.full(1, np.nan), self._first_memory[..., None].repeat(paths, -1), np.zeros(paths))

    @lazy
    def _clock(self) -> PeriodClock:
        return PeriodClock(self.times.item(0), self.times.item(-1), self.period, len(self.times) - 1, self.endless)

    def _outside(self, t: float) -> InputError:
        return InputError(
            f"The time {t:.12g} is outside the design, from {self.times[0]:.12g} to {self.times[-1]:.12g}. "
            "Design for a longer horizon, or for none with lqr, mpc or mppi."
        )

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

    def _forecast_at(self, t: float, inputs: Inputs | None) -> Forecast:
        if inputs is None and not (self.replans and self.forecast.names):
            return self.forecast
        forecast = (self.revision or self.forecast).revised(inputs, t, self.period)
        if self.replans and forecast.names:
            forecast.require_complete()
            return forecast
        if inputs is not None and not np.allclose(forecast.at(np.array([t])), self.forecast.at(np.array([t]))):
            warn([CallDoubt.OTHER_FORECAST(method=self.method)])
        return self.forecast

    def reset(self, held: Vector | None = None) -> None:
        """Forget the run so far, such as a warm start, a PID's integral or a newer forecast.

        Parameters
        ----------
        held : array_like or mapping, optional
            The input that acts now. Slew limits and the costs of moves then apply to the first call too.
        """
        self.state.held[:, 0] = np.nan if held is None else checks.vector("held", held, self.inputs)
        self.state.called_at[0] = np.nan
        self.state.memory[..., 0] = self._first_memory
        self.state.flags[0] = 0
        self.revision = None

    def save(self, path: PathLike) -> None:
        """Write the controller, with its memory of the run so far. `control.load` needs nothing else.

        Parameters
        ----------
        path : str or path-like
        """
        named = "kind", "method", "period", "states", "inputs", "scheme", "converged", "warnings", "notes", "about"
        content = {name: getattr(self, name) for name in (*named, "tried", "feedback", "endless", "slew")} | {
            "edges": self.times,
            "limits": self.bounds,
            "held": None if np.isnan(self.state.held).any() else self.state.held,
            "memory": None if np.isnan(self.state.called_at[0]) else self.state.memory,
            "forecast": dataclasses.asdict(self.forecast),
            "revision": self.revision and dataclasses.asdict(self.revision),
        }
        archive.save(path, "controller", CONTROLLER_FORMAT, {**content, **self.stored()})

    @abc.abstractmethod
    def stored(self) -> Mapping[str, object]:
        """Return what a file must hold beyond the common fields. This serves `save`, and may change.

        Returns
        -------
        mapping
        """

    @property
    def limits(self) -> InputLimits:
        """The bounds and slew limits, as the step program reads them. This may change."""
        lower, upper = self.bounds[..., 0]
        return InputLimits(lower, upper, self.slew[:, 0], np.zeros(len(self.inputs)))

    @property
    def operations(self) -> int:
        """About how many a compiled step takes in one loop, which guides the use of threads. This may change."""
        return 1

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


def places(wanted: tuple[str, ...], available: tuple[str, ...], owner: str) -> list[int]:
    """Return where each of the controller's names stands among another model's."""
    if missing := [name for name in wanted if name not in available]:
        raise InputError(f"The controller needs {missing}, but the {owner} has {list(available)}. Use the same names.")
    return [available.index(name) for name in wanted]

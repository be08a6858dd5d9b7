"""What the filters that carry a cloud of states share: their settings, and the choice of step."""

from __future__ import annotations

import dataclasses
import math
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from ...engine import checks
from ...engine.checks import Array
from ...engine.compiler import random_key, thread_count
from ...engine.compiler.formula import Symbolic, ca, column
from ...engine.errors import NumericalError, state_text
from ...engine.floats import HUGE
from ...sde import Model
from ...sde.forcing import SAMPLES, around_forcing
from ...sde.holds import advanced
from ...sde.invariants import conserved_totals
from ...sde.model import parameter_values
from ...sde.schemes.calibration import choose, quickest
from ...sde.schemes.integrator import Integrator
from ...sde.schemes.job import Job, forced_warnings, step_warnings
from ...sde.schemes.loop import Path
from ...sde.schemes.method import Method, share_of_pieces, time_scale
from ...sde.schemes.scheme import Point
from ...sde.schemes.stability import STABLE_UP_TO, require_mostly_stable, require_stable_from
from ...sde.schemes.steps import Stepping, StepTable
from ...sde.schemes.trial import OpenLoop
from ...sde.simulation.run import path_kernel
from ...sde.timeline import Timeline
from ..filter import Filter
from ..prior import Prior
from ..recursion import Memory, Recursion
from ..rows import LogRows
from ..sensors import Sensor
from .resampling import systematic

# Trial paths start from this many of the particles.
_PROBES = 64
# The errors of the rows within a time scale add up, less what the readings correct. So a row gets the root of its
# share of that time, as its share of the tolerance, but no less than this.
_LEAST_SHARE = 0.1
# One row of many gets this share of the steps that a whole simulation may take.
_EFFORT = 0.1
# A cloud that takes this many times the steps of its last trial has come to where another choice may be better.
SURGE = 10
# For a cloud this large, a grid saves more than its trials cost. It stays until the next probe, so it must be coarse.
_LARGE_CLOUD, _MOST_ON_GRID = 5000, 8
_EARLY_PROBES, _ROWS_BETWEEN_PROBES = (4, 16, 64), 256
# The entries of the memory that hold the choice of steps.
CHOICE = (
    *("scheme", "tolerance", "scale", "first_step", "budget", "step", "longest", "time_scale"),
    *("probed_gap", "probed_steps", "probed_inputs", "warnings"),
)


class Steps(NamedTuple):
    """How the particles step up to one row, at the parameters p."""

    stepping: Stepping
    table: StepTable
    p: Array

    def arrays(self) -> dict[str, Any]:
        """Return what the loop reads."""
        return self.stepping.arrays(self.p, self.table)

    @property
    def work(self) -> float:
        """About how many pieces a particle takes."""
        return self.stepping.work(self.table)


ACCOUNT_SIZE = 4


def account(integrator: Integrator, path: Path) -> Symbolic:
    """Return what a kernel must total for `CloudRecursion._account`."""
    log_step = ca.log(path.next_step) if integrator.adaptive else 0
    return column(path.steps, path.forced, path.stiffest[0] > STABLE_UP_TO**2, log_step)


def probe_is_due(moves: Any, gap: Any, probed_gap: Any, strayed: Any, step_given: bool) -> Any:
    """Look at the step often at first, and whenever the gaps outgrow those seen, or the inputs have `strayed`.

    The arguments may be numbers or symbols.
    """
    reasons = (moves == 1) + (gap > 1.5 * probed_gap) + (ca.fmod(moves, _ROWS_BETWEEN_PROBES) == 0)
    return (reasons if step_given else reasons + sum(moves == each for each in _EARLY_PROBES) + strayed) > 0


class CloudFilter(Filter):
    """A filter whose belief is many simulated states."""

    @property
    def particles(self) -> Array:
        """The cloud now, as (particle, state)."""
        return self._memory["x"][: len(self.model.states)].T.copy()

    @property
    def weights(self) -> Array:
        """The particles' weights, which add up to 1."""
        return self._memory["weights"] / self._memory["weights"].sum()


class CloudRecursion(Recursion):
    """Keeps the states "x", as (state, particle), with their "weights", and chooses their steps."""

    def __init__(
        self,
        model: Model,
        sensors: Sequence[Sensor] | Sensor,
        prior: Prior,
        particles: int,
        numerics: Method,
        seed: int | None,
        threads: int | None,
    ) -> None:
        super().__init__(model, sensors, prior)
        model = self.model
        self._count = checks.count("particles", particles, least=2)
        checks.memory("The particles", self._count * (3 * len(model.states) + 6), "Use fewer.")
        self._numerics = numerics
        self._schemes = numerics.schemes(model.dynamics)
        self._grid_first = self._count >= _LARGE_CLOUD and not (numerics.step or numerics.path)
        self._integrators: dict[tuple[int, int], Integrator] = {}
        self.seed = checks.seed(seed)
        self._threads = thread_count(threads)

    def samples(self, memory: Memory, count: int) -> Array:
        # In order along the widest state, evenly spaced picks give every peak its share.
        x, weights = memory["x"], memory["weights"]
        order = np.argsort(x[np.argmax(np.diag(memory["cov"]))])
        return x[:, order[systematic(weights[order], count, self._random(memory))]].T

    def own_memory(self) -> Memory:
        inputs = len(self.model.inputs)
        return {
            "x": self.prior.draw(self.model, self.seed, 0, self._count),
            "weights": np.ones(self._count),
            "seed": self.seed,
            "key": random_key(self.seed, "particles"),
            "rows": 0,
            "moves": 0,
            # The last choice of steps: the scheme's number, and the fields of a `Stepping` and the longest step.
            "scheme": 0,
            "tolerance": 1.0,
            "scale": np.ones(len(self.model.states)),
            "first_step": np.inf,
            "budget": 1.0,
            "step": np.inf,
            "forced": 0,
            "longest": 0.0,
            "time_scale": 0.0,
            "probed_gap": 0.0,
            "probed_steps": 0.0,
            "probed_inputs": np.zeros((2, inputs)),
            "warnings": [],
        }

    def _random(self, memory: Memory) -> np.random.Generator:
        """Return the generator of this row, which depends only on the seed and the row's number."""
        return np.random.default_rng([memory["key"], memory["rows"]])

    def _steps(self, memory: Memory, row: LogRows) -> Steps:
        """Return how the particles step up to the row, once any integrals that were read have started again."""
        if row.restarts.any():
            memory["x"] = memory["x"].copy()
            memory["x"][-len(row.restarts) :][row.restarts > 0] = 0
        p, gap = parameter_values(self.model), float(row.times - row.starts)
        timeline = Timeline(np.array([row.starts, row.times]), row.held[None], row.slopes[None])
        longest = np.array([self._numerics.step or np.inf])
        if gap:
            memory["moves"] += 1
            timeline, longest = around_forcing(self.model.dynamics, timeline, p, 0 if self._numerics.step else SAMPLES)
            longest = np.minimum(longest, self._numerics.step or np.inf)
            if self._probe_is_due(memory, row):
                self._probe(memory, row, timeline, longest)
        stepping = self._stepping(memory, p, gap)
        table = StepTable.over(timeline, np.minimum(longest, memory["step"]))
        if not gap:
            return Steps(stepping, dataclasses.replace(table, steps=np.zeros(1)), p)
        if not stepping.integrator.adaptive:
            memory["longest"] = max(memory["longest"], table.longest)
            pieces = self._numerics.pieces(stepping.integrator.scheme, memory["longest"], memory["time_scale"])
            table = dataclasses.replace(table, pieces=share_of_pieces(pieces, table.step, memory["longest"]))
        return Steps(stepping, table, p)

    def _stepping(self, memory: Memory, p: Array, gap: float) -> Stepping:
        number, totals = memory["scheme"] % len(self._schemes), conserved_totals(self.model.dynamics, p)
        adaptive = not (self._numerics.step or self._numerics.path)
        integrator = self._integrators.setdefault(
            (number, len(totals)), Integrator(self._schemes[number], adaptive, len(totals), self._grid_first)
        )
        limits = {"first": min(memory["first_step"], HUGE), "budget": memory["budget"], "least": gap / memory["budget"]}
        return Stepping(integrator, totals, memory["tolerance"], memory["scale"], memory["mean"], **limits)

    def _account(self, memory: Memory, row: LogRows, steps: Steps, totals: Array) -> None:
        """Note the particles' `account` of their steps up to a row, and refuse a step that is unstable for most."""
        taken, forced, doubtful, log_steps = totals.tolist()
        memory["forced"] += int(forced)
        if steps.stepping.integrator.adaptive and taken:
            memory["longest"] = max(
                memory["longest"], float(steps.table.step @ steps.table.steps) * self._count / taken
            )
            memory["first_step"] = math.exp(log_steps / self._count)
            if taken / self._count > SURGE * memory["probed_steps"]:
                memory["probed_gap"] = 0.0  # so that the next row chooses afresh
        if doubtful > self._count / 2:
            self._require_stable(memory, row, steps)

    def _require_stable(self, memory: Memory, row: LogRows, steps: Steps) -> None:
        arrays = steps.arrays() | {"x0": self._sample(memory), "outputs": [1]}
        stiffest = path_kernel(steps.stepping.integrator, False, True)(_PROBES, arrays)["stiffest"]
        try:
            require_mostly_stable(steps.stepping.integrator.scheme, self.model.states, stiffest, steps.p)
        except NumericalError as error:
            raise NumericalError(f"The cloud could not move {self._place(memory, row)}. {error}") from None

    def _sample(self, memory: Memory) -> Array:
        return memory["x"][:, systematic(memory["weights"], _PROBES, np.random.default_rng(0))]

    def _probe_is_due(self, memory: Memory, row: LogRows) -> bool:
        low, high = memory["probed_inputs"]
        driving = np.where(self.model.dynamics.degrees, row.inputs, row.held)
        strayed = bool((np.abs(driving - (low + high) / 2) > high - low).any())
        gap, given = float(row.times - row.starts), bool(self._numerics.step)
        return probe_is_due(memory["moves"], gap, memory["probed_gap"], strayed, given)

    def _probe(self, memory: Memory, row: LogRows, timeline: Timeline, longest: Array) -> None:
        """Choose the steps by trials over this row or, if they are given, check that they are stable."""
        model, p, x, gap = self.model, parameter_values(self.model), self._sample(memory), timeline.span
        start = Point(timeline.edges[None, :1], x, row.held[:, None], row.slopes[:, None], p[:, None])
        scale = time_scale(model.dynamics, start, gap)
        if self._numerics.step:
            require_stable_from(self._schemes[0], model.states, start, StepTable.over(timeline, longest))
        else:
            tolerance = self._numerics.tolerance * float(np.clip(math.sqrt(gap / scale), _LEAST_SHARE, 1))
            trials = OpenLoop(p, timeline, timeline.edges[-1:], x)
            job = Job(
                model.dynamics,
                model.states,
                start,
                timeline,
                longest,
                trials,
                self._count,
                tolerance,
                x.std(axis=1),
                _EFFORT,
            )
            choice = choose(self._numerics, job, common_grid=bool(self._numerics.path))
            if self._grid_first and choice.steps <= _MOST_ON_GRID:
                choice = quickest(job, choice)
            stepping = choice.stepping
            memory["scheme"] = [scheme.name for scheme in self._schemes].index(stepping.integrator.scheme.name)
            if stepping.integrator.adaptive:
                memory.update(tolerance=stepping.tolerance, scale=stepping.scale, first_step=stepping.first)
                memory.update(budget=stepping.budget, probed_steps=choice.steps)
            shortened = choice.longest[choice.longest < longest]
            memory["step"] = float(shortened.max()) if shortened.size else np.inf
            if not memory["warnings"] and choice.verdict:
                # The user's own tolerance is what a warning is about.
                missed = step_warnings(dataclasses.replace(job, tolerance=self._numerics.tolerance), choice)
                memory["warnings"] = [f"Before time {row.times:.12g}: {warning}" for warning in missed]
        seen = [
            row.held,
            advanced(row.held, row.slopes, gap)[0],
            *(memory["probed_inputs"] if memory["moves"] > 1 else []),
        ]
        memory["probed_inputs"] = np.array([np.min(seen, axis=0), np.max(seen, axis=0)])
        memory["probed_gap"] = max(gap, memory["probed_gap"])
        memory["time_scale"] = memory["time_scale"] or scale

    def _place(self, memory: Memory, row: LogRows) -> str:
        centre = state_text(self.model.states, np.median(memory["x"], axis=1))
        return f"between the times {row.starts:.12g} and {row.times:.12g}, from the state {centre}"

    def _failure(self, memory: Memory, row: LogRows, who: str) -> NumericalError:
        remedy = f"Use a step below {memory['longest']:.3g}, or bound" if self._numerics.step else "Bound"
        return NumericalError(
            f"{who} stopped being finite {self._place(memory, row)}. {remedy} a state that is under a root or a "
            "logarithm. Otherwise the model blows up."
        )

    def settings(self, memory: Memory) -> dict[str, Any]:
        return {
            "scheme": self._schemes[memory["scheme"] % len(self._schemes)].name,
            "order": self._numerics.order,
            "accuracy": self._numerics.accuracy,
            "step": memory["longest"],
            "seed": memory["seed"],
            "particles": self._count,
        }

    def warnings(self, memory: Memory) -> list[str]:
        return list(memory["warnings"]) or forced_warnings(memory["forced"])

"""The controller of MPPI, which improves a plan of inputs at every call."""

from __future__ import annotations

import dataclasses
import math
from dataclasses import dataclass, field
from typing import Any, Self

import numpy as np

from ...engine import checks
from ...engine.caching import built_once, lazy
from ...engine.checks import Array
from ...engine.compiler import Kernel, Program
from ...engine.compiler.formula import ca, column
from ...engine.errors import InputError, NumericalError
from ...engine.floats import LARGE, SMALL, TINY
from ...sde.dynamics import Dynamics
from ...sde.model import interval
from ...sde.schemes.integrator import Integrator
from ...sde.schemes.loop import Stepper
from ...sde.schemes.method import Method
from ...sde.schemes.scheme import Scheme
from ...sde.schemes.steps import Stepping, StepTable
from ...sde.schemes.taylor import TaylorScheme
from ..controller import CLOCK_SLACK, Controller
from ..cost import Cost
from ..interpolation import hat_functions
from ..scenarios import scenario_arrays, scenarios, through_scenario
from ..task import NO_CONSTRAINT, Task, period_timeline

_KNOTS = 8
# Knots lie at this power of even shares: denser near the present, whose input is the one that will be applied.
_KNOT_CROWDING = 1.5
# Candidates explore at sizes from the full exploration down to this share of it, to leap and to refine.
_FINEST = 0.03
# A first call, which has no plan to start from, makes this many times the iterations.
_COLD_START = 10
# Calls take turns among this many tables of scenarios, so that none leaves its mark on the plan.
_NOISE_TABLES = 8
_TEMPERATURES = 2.0 ** np.arange(-4, 6, 0.5)


@built_once
def _kernel(integrator: Integrator, task: Task) -> Kernel:
    """Each path is a candidate plan, which runs through every scenario."""
    program, (_, states, inputs, _) = Program(), task.dynamics.sizes
    stepper, periods, final = Stepper(program, integrator), program.shared("periods", 1), program.shared("final", 1)
    with program.loop(program.shared("scenarios", 1)):
        path = stepper.start(task.dynamics.inside(column(program.read("x", states - 1), 0)))
        margin, end = program.variable(NO_CONSTRAINT), program.variable(0)
        with program.loop(periods) as period:
            u = program.read("plans", inputs)
            program.set((end, through_scenario(stepper, path, u)))
            latest = task.margin_at(final * (period == periods - 1), *task.ending(path.state, end, u, stepper.p))
            program.set((margin, ca.fmax(margin, latest)))
        terminal = task.terminal.symbolic(*task.ending(path.state, end, ca.SX.zeros(inputs), stepper.p))
        program.write("rollouts", path.x[-1] + terminal, margin)
    return program.compile()


@dataclass(frozen=True)
class Search:
    """The numbers that steer the planner, which a saved file holds as they are."""

    candidates: int
    scenarios: int
    iterations: int
    ahead: int
    cloud: bool
    risk: float | None  # None without constraints
    order: float
    accuracy: str
    steps: int  # in a period
    pieces: int
    key: int
    # Files of format 1 have none of these.
    scheme: str = "taylor"
    flow: bool = False
    follows_forcing: bool = False


def scheme_of(search: Search, dynamics: Dynamics) -> Scheme:
    """Return the scheme that a search plans with."""
    scheme = Method.of(search.order, None, search.accuracy, scheme=search.scheme).schemes(dynamics)[0]
    return dataclasses.replace(scheme, flow=bool(search.flow)) if isinstance(scheme, TaylorScheme) else scheme


@dataclass(kw_only=True, eq=False)
class Planner(Controller):
    """Improves a plan of inputs at every call, and returns its first.

    Attributes
    ----------
    failed_rollouts : int
        How many rollouts so far stopped being finite, and were ignored.
    search, task, model_params, exploration
        The settings and the problem that it plans with. They may change.
    """

    kind = "planner"

    failed_rollouts: int = 0
    search: Search = field(repr=False)
    task: Task = field(repr=False)
    model_params: Array = field(repr=False)
    exploration: Array = field(repr=False)

    @property
    def belief_samples(self) -> int:
        return self.search.scenarios if self.search.cloud else 1

    @lazy
    def _stepping(self) -> Stepping:
        return Stepping.of(scheme_of(self.search, self.task.dynamics), np.append(self.model_params, self.times[0]))

    @lazy
    def _prepared(self) -> tuple[Kernel, list[Array], Array]:
        """Return the kernel, some tables of scenarios, and the smooth shapes that exploration combines."""
        search, integrator = self.search, self._stepping.integrator
        sizes = search.scenarios, search.ahead * search.steps, search.pieces
        tables = [scenarios(integrator, *sizes, search.key + n) for n in range(_NOISE_TABLES)]
        knots = np.unique(np.round(np.linspace(0, 1, _KNOTS) ** _KNOT_CROWDING * (search.ahead - 1)))
        return _kernel(integrator, self.task), tables, hat_functions(search.ahead, knots)

    def act(self, t: float, cloud: Array, memory: Array | None, threads: int) -> tuple[Array, Array | None]:
        search, (_, tables, shapes), paths = self.search, self._prepared, cloud.shape[2]
        number = round((t - self.times[0]) / self.period) % 2**32
        random = np.random.default_rng([search.key, number])
        table, counts, final = self._steps(t)
        periods, iterations = len(counts), search.iterations * (_COLD_START if memory is None else 1)
        plan = np.clip(np.zeros((periods, len(self.inputs), paths)), *self.bounds)
        if memory is not None:
            plan = memory[np.minimum(np.arange(1, periods + 1), len(memory) - 1)]
        # A forcing may ask for more steps than a table has, which then starts again.
        noise = tables[number % len(tables)].take(range(table.total_steps), axis=1, mode="wrap")
        arrays = self._stepping.arrays(np.append(self.model_params, t), table, counts)
        arrays |= {"periods": [periods], "final": [final], **scenario_arrays(noise)}
        arrays["x"] = np.repeat(cloud, search.candidates, axis=2)
        for _ in range(iterations):
            changes = self._changes(shapes[:periods], random)
            plans = np.clip(plan[..., None] + changes[:, :, None], *self.bounds[..., None])
            weights = self._weights(
                self._scores(t, cloud, arrays | {"plans": plans.reshape(periods, len(self.inputs), -1)}, threads)
            )
            # Averaging the changes before clipping lets the plan reach a bound exactly.
            plan = np.clip(plan + np.einsum("tuc,pc->tup", changes, weights), *self.bounds)
        return plan[0], plan

    def _steps(self, t: float) -> tuple[StepTable, Array, bool]:
        """Return the steps, each period's intervals, and whether they reach the horizon. Planning goes on past it."""
        search, left = self.search, (self.times[-1] - t) / self.period
        remaining = math.ceil(left - CLOCK_SLACK) if left > CLOCK_SLACK else math.inf
        edges = t + self.period * np.arange(min(search.ahead, remaining) + 1)
        if final := remaining <= search.ahead:
            edges[-1] = self.times[-1]
        timeline, longest = period_timeline(
            self.task.dynamics, edges, np.append(self.model_params, t), search.follows_forcing
        )
        counts = np.diff(np.searchsorted(timeline.edges, edges))
        longest = np.minimum(longest, np.repeat(np.diff(edges), counts) / search.steps)
        return StepTable.over(timeline, longest), counts, final

    def _changes(self, shapes: Array, random: np.random.Generator) -> Array:
        """Return (period, input, candidate) changes: none for the first, then smooth ones in opposite pairs."""
        pairs = self.search.candidates // 2
        knots = random.standard_normal((shapes.shape[1], len(self.inputs), pairs)) * _FINEST ** np.linspace(0, 1, pairs)
        half = np.tensordot(shapes, knots * self.exploration[:, None], 1)
        return np.concatenate([0 * half[..., :1], half, -half], axis=2)[..., : self.search.candidates]

    def _scores(self, t: float, cloud: Array, arrays: dict[str, Any], threads: int) -> Array:
        """Return each (path, candidate)'s mean cost, raised above all safe ones if it is too risky."""
        search, paths = self.search, cloud.shape[2]
        options = {"records": {"rollouts": search.scenarios}, "threads": threads, "rounds": len(arrays["noise"])}
        rollouts = self._prepared[0](paths * search.candidates, arrays, **options)["rollouts"]
        costs, margins = rollouts.reshape(search.scenarios, 2, paths, -1).swapaxes(0, 1)
        if not (sound := (np.abs(costs) < LARGE) & (margins < LARGE)).all():
            if (lost := ~sound.any(axis=(0, 2))).all():
                raise NumericalError(
                    f"Every rollout from time {t:.12g} and the state {cloud[..., 0].mean(axis=0)} had a cost that "
                    "is not finite. Check the cost, or use a smaller step or exploration."
                )
            self.failed_rollouts += int((~sound).sum())
            # Counting a failure as the worst rollout keeps a candidate from gaining by it.
            costs, margins = (
                np.where(sound, v, np.where(lost, 0, np.where(sound, v, -np.inf).max(axis=(0, 2)))[:, None])
                for v in (costs, margins)
            )
        scores = costs.mean(axis=0)
        if search.risk is not None:
            excess = np.maximum(np.sort(margins, axis=0)[-1 - int(search.risk * search.scenarios)], 0)
            excess /= excess.max(axis=1, keepdims=True) + TINY
            scores = scores + (np.ptp(scores, axis=1, keepdims=True) + SMALL) * (np.sign(excess) + 100 * excess)
        return scores

    def _weights(self, scores: Array) -> Array:
        """Weigh by exp(-score / temperature), at the least temperature at which a few candidates count."""
        wanted = max(self.search.candidates // 16, 2)
        gaps = scores - scores.min(axis=1, keepdims=True)
        unit = np.partition(gaps, wanted, axis=1)[:, wanted, None] + SMALL
        weights = np.exp(-np.minimum(gaps / unit / _TEMPERATURES[:, None, None], 700))
        enough = weights.sum(axis=2) ** 2 >= wanted * np.einsum("kpc,kpc->kp", weights, weights)
        weights = weights[enough.argmax(axis=0), np.arange(len(scores))]
        return weights / weights.sum(axis=1, keepdims=True)

    def stored(self) -> dict[str, Any]:
        dynamics, formulas = self.task.dynamics, self.task[1:]
        model = [dynamics.drift, dynamics.diffusion, dynamics.lower, dynamics.upper]
        return {
            "search": dataclasses.asdict(self.search),
            "dynamics": model,
            "stop": dynamics.stop,
            "cost": formulas,
            "params": self.model_params,
            "exploration": self.exploration,
        }

    @classmethod
    def restored(cls, content: dict[str, Any], common: dict[str, Any]) -> Self:
        (drift, diffusion, lower, upper), search = content["dynamics"], Search(**content["search"])
        states, inputs = len(common["states"]) + 1, len(common["inputs"])
        stop = content.get("stop")
        task = Task(
            Dynamics(
                drift, diffusion, tuple(map(float, lower)), tuple(map(float, upper)), (False,) * inputs, stop, ledgers=1
            ),
            *content["cost"],
        )
        for name, ends in zip((*common["states"], "cost"), zip(lower, upper)):
            interval(name, ends)
        formulas = [drift, diffusion, *content["cost"], *([] if stop is None else [stop])]
        shapes = [(states,), (states, diffusion.shape[1]), (1,), (1,), (1,), (1,)]
        (params,) = content["params"].shape
        sizes = 1, states, inputs, params + 1
        fits = all(formula.sizes == sizes and formula.shape == shape for formula, shape in zip(formulas, shapes))
        if not fits or (len(lower), len(upper), content["exploration"].shape) != (states, states, (inputs,)):
            raise ValueError("the model does not fit the controller")
        check_search(search, task.dynamics)
        return cls(
            search=search, task=task, model_params=content["params"], exploration=content["exploration"], **common
        )


def check_search(search: Search, dynamics: Dynamics) -> None:
    """Refuse a search that is malformed, as in a damaged file, or beyond the limits."""
    draw, inputs = sum(Integrator(scheme_of(search, dynamics)).draw_sizes), dynamics.sizes[2]
    limits = {"iterations": 10_000, "pieces": 10**9, "key": 2**62}
    for name in ("scenarios", "iterations", "ahead", "steps", "pieces", "candidates", "key"):
        value, least, most = getattr(search, name), {"candidates": 4, "key": 0}.get(name, 1), limits.get(name, 10**7)
        if type(value) is not int or not least <= value <= most:
            raise InputError(f"{name} must be a whole number from {least} to {most}, not {str(value)[:40]}.")
    if search.risk is not None:
        Cost(horizon=1, risk=search.risk)
    tables = _NOISE_TABLES * search.scenarios * search.steps * draw
    checks.memory(
        "The rollouts", search.ahead * (100 * search.candidates * inputs + tables), "Use fewer, or a shorter lookahead."
    )

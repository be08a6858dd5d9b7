"""The controller of MPPI, which improves a plan of inputs at every call."""

from __future__ import annotations

import dataclasses
import statistics
from dataclasses import dataclass, field
from typing import Any, Self

import numpy as np

from ...engine import checks
from ...engine.caching import lazy
from ...engine.checks import Array
from ...engine.compiler import Kernel
from ...engine.errors import InputError, NumericalError
from ...engine.floats import LARGE, SMALL, TINY
from ...sde.dynamics import Dynamics
from ...sde.schemes.integrator import Integrator
from ...sde.schemes.method import Method
from ...sde.schemes.scheme import Scheme
from ...sde.schemes.steps import Stepping, StepTable
from ...sde.schemes.taylor import TaylorScheme
from ...sde.space import StateSpace
from ..closed_loop.loop import SLOW_BATCH
from ..controller import Controller, Decision, Situation
from ..cost import Cost
from ..forecast import Forecast
from ..interpolation import hat_functions
from ..laws import Affine
from ..scenarios import scenario_arrays, scenarios
from ..task import Task, period_timeline
from ..trajectory.neighbourhood import CostToGo
from .rollouts import Guide, rollout_kernel

_KNOTS = 8
# Knots lie at this power of even shares: denser near the present, whose input is the one that will be applied.
_KNOT_CROWDING = 1.5
# Candidates explore at sizes from the full exploration down to this share of it, to leap and to refine.
# Feedback is already close to the best, so changes to that go down to the second share.
_FINEST, _FINEST_GUIDED = 0.03, 0.001
# A first call, which has no plan to start from, makes this many times the iterations.
_COLD_START = 10
# Calls take turns among this many tables of scenarios, so that none leaves its mark on the plan.
_NOISE_TABLES = 8
_NORMAL = statistics.NormalDist()
_TEMPERATURES = 2.0 ** np.arange(-4, 6, 0.5)


@dataclass(frozen=True)
class Sampling:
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
    discount: float = 0.0


def scheme_of(search: Sampling, dynamics: Dynamics) -> Scheme:
    """Return the scheme that a search plans with."""
    scheme = Method.of(search.order, None, search.accuracy, scheme=search.scheme).schemes(dynamics)[0]
    return dataclasses.replace(scheme, flow=bool(search.flow)) if isinstance(scheme, TaylorScheme) else scheme


@dataclass(kw_only=True, eq=False)
class Planner(Controller):
    """Improves a plan of inputs at every call, and returns its first.

    Attributes
    ----------
    lookahead : float
    failed_rollouts : int
        How many rollouts so far stopped being finite, and were ignored.
    search, task, model_params, exploration, moves, guide
        The settings and the problem that it plans with. They may change.
    """

    kind = "planner"
    replans = True
    batch = SLOW_BATCH

    failed_rollouts: int = 0
    search: Sampling = field(repr=False)
    task: Task = field(repr=False)
    model_params: Array = field(repr=False)
    exploration: Array = field(repr=False)
    moves: Array = field(repr=False)
    guide: Guide = field(repr=False)

    @property
    def lookahead(self) -> float:
        """How far it plans."""
        return self.search.ahead * self.period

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
        return rollout_kernel(integrator, self.task, self.guide.turns), tables, hat_functions(search.ahead, knots)

    def act(self, situation: Situation) -> Decision:
        t, cloud, held, memory, forecast, threads = situation
        search, (_, tables, shapes), paths = self.search, self._prepared, cloud.shape[2]
        number = round((t - self.times[0]) / self.period) % 2**32
        random = np.random.default_rng([search.key, number])
        periods, length, final = self._reach(t, search.ahead)
        edges = self._edges(periods, length)
        rows = [self._row_at(t + each) for each in edges.tolist()]
        arrays = self._steps(t + edges, forecast, tables[number % len(tables)])
        arrays |= self.guide.arrays(rows, arrays["known"][-1], final)
        arrays["limits"] = np.hstack([held is not None, *self.bounds[..., 0], self.slew[:, 0], self.moves])
        mean, last = (
            StateSpace.circles(self.guide.turns).gathered(cloud.T).mean(axis=2).T,
            np.zeros((len(self.inputs), paths)),
        )
        starts = {"x": cloud, "mean": mean, "held": last if held is None else held}
        arrays |= {name: np.repeat(values, search.candidates, axis=-1) for name, values in starts.items()}
        room = self.guide.room(rows, self.bounds)
        plan = np.clip(np.zeros((periods, len(self.inputs), paths)), *room)
        if memory is not None:
            plan = memory[np.minimum(np.arange(1, periods + 1), len(memory) - 1)]
        for _ in range(search.iterations * (_COLD_START if memory is None else 1)):
            changes = self._changes(shapes[:periods], random)
            plans = (plan[..., None] + changes[:, :, None]).reshape(periods, len(self.inputs), -1)
            weights = self._weights(self._scores(t, cloud, arrays | {"plans": plans}, threads))
            # Averaging the changes before clipping lets the plan reach a bound exactly.
            plan = np.clip(plan + np.einsum("tuc,pc->tup", changes, weights), *room)
        return Decision(np.clip(self.guide.inputs(rows[0], mean, held), *self.bounds) + plan[0], plan)

    def _steps(self, edges: Array, forecast: Forecast, noise: Array) -> dict[str, Any]:
        """Return the kernel's arrays for the periods between some edges."""
        search, p = self.search, np.append(self.model_params, edges[0])
        timeline, longest = period_timeline(self.task, forecast, edges, p, search.follows_forcing)
        counts = np.diff(np.searchsorted(timeline.edges, edges))
        table = StepTable.over(timeline, np.minimum(longest, np.repeat(np.diff(edges), counts) / search.steps))
        # A forcing may ask for more steps than a table has, which then starts again.
        arrays = scenario_arrays(noise.take(range(table.total_steps), axis=1, mode="wrap"))
        arrays |= {"periods": [len(counts)], "known": forecast.at(edges[1:])}
        arrays["worth"] = np.exp(-search.discount * (edges - edges[0]))[:, None]
        return arrays | self._stepping.arrays(p, table, counts)

    def _changes(self, shapes: Array, random: np.random.Generator) -> Array:
        """Return (period, input, candidate) changes: none for the first, then smooth ones in opposite pairs."""
        pairs, finest = self.search.candidates // 2, _FINEST_GUIDED if self.guide.cost_to_go else _FINEST
        knots = random.standard_normal((shapes.shape[1], len(self.inputs), pairs)) * finest ** np.linspace(0, 1, pairs)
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
            if self.guide.cost_to_go:
                # Fine changes would just clear these few scenarios, so a Gaussian's tail must be cleared too.
                sizes = np.clip(margins, -LARGE, LARGE)
                excess = np.maximum(excess, sizes.mean(axis=0) - _NORMAL.inv_cdf(search.risk / 2) * sizes.std(axis=0))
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
        # A plan that no change improves stays as it is, or the averaging would make it wander.
        weights[gaps[:, 0] == 0, 1:] = 0
        return weights / weights.sum(axis=1, keepdims=True)

    def stored(self) -> dict[str, Any]:
        own = {"params": self.model_params, "exploration": self.exploration, "moves": self.moves, "guide": self.guide}
        return self.task.stored() | own | {"search": dataclasses.asdict(self.search)}

    @classmethod
    def restored(cls, content: dict[str, Any], common: dict[str, Any]) -> Self:
        task, search, memory = (
            Task.restored(content, common, content["params"]),
            Sampling(**content["search"]),
            common["memory"],
        )
        states, inputs = len(common["states"]), len(common["inputs"])
        moves, guide = content.get("moves", np.zeros(inputs)), Guide.holding(np.zeros(inputs), states)
        if "guide" in content:
            law, cost_to_go, turns = content["guide"]
            guide = Guide(Affine(*law), cost_to_go and CostToGo(*cost_to_go), tuple(map(float, turns)))
        if not guide.fits(states, inputs, len(common["forecast"].names), len(common["times"])):
            raise ValueError("its guide does not fit its model")
        if not moves.shape == content["exploration"].shape == (inputs,):
            raise ValueError("the model does not fit the controller")
        if memory is not None and (memory.shape[1:] != (inputs, 1) or not len(memory)):
            raise ValueError("its memory is malformed")
        check_search(search, task.dynamics)
        own = {"model_params": content["params"], "exploration": content["exploration"], "moves": moves, "guide": guide}
        return cls(search=search, task=task, **own, **common)


def check_search(search: Sampling, dynamics: Dynamics) -> None:
    """Refuse a search that is malformed, as in a damaged file, or beyond the limits."""
    draw, inputs = sum(Integrator(scheme_of(search, dynamics)).draw_sizes), dynamics.sizes[2]
    limits = {"iterations": 10_000, "pieces": 10**9, "key": 2**62}
    for name in ("scenarios", "iterations", "ahead", "steps", "pieces", "candidates", "key"):
        value, least, most = getattr(search, name), {"candidates": 4, "key": 0}.get(name, 1), limits.get(name, 10**7)
        if type(value) is not int or not least <= value <= most:
            raise InputError(f"{name} must be a whole number from {least} to {most}, not {str(value)[:40]}.")
    Cost(horizon=1, discount=search.discount, risk=Cost.risk if search.risk is None else search.risk)
    tables = _NOISE_TABLES * search.scenarios * search.steps * draw
    checks.memory(
        "The rollouts", search.ahead * (100 * search.candidates * inputs + tables), "Use fewer, or a shorter lookahead."
    )

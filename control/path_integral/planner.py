"""The controller of MPPI, which improves a plan of inputs at every call."""

from __future__ import annotations

import dataclasses
import statistics
from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import Any, NotRequired

import numpy as np

from ...engine import checks
from ...engine.caching import lazy
from ...engine.checks import Array
from ...engine.compiler import Job, Kernel
from ...engine.errors import InputError
from ...engine.floats import LARGE, SMALL, TINY
from ...sde.dynamics import Dynamics
from ...sde.schemes.integrator import Integrator
from ...sde.schemes.method import Method
from ...sde.schemes.scheme import Scheme
from ...sde.schemes.steps import Stepping, StepTable
from ...sde.schemes.taylor import TaylorScheme
from ..closed_loop.loop import SLOW_BATCH
from ..controller import Common, Controller
from ..cost import Cost
from ..forecast import Forecast
from ..interpolation import hat_functions
from ..laws import Affine
from ..limits import InputLimits
from ..scenarios import scenario_arrays, scenarios
from ..step import BoundStep, Use, step_after_python
from ..task import SavedTask, Task, period_timeline
from ..trajectory.optimiser import CostToGo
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


class SavedPlanner(SavedTask):
    """A `Planner` in a file. Its guide ends with the turns of the angles."""

    params: Array
    exploration: Array
    search: Mapping[str, Any]
    moves: NotRequired[Array]
    guide: NotRequired[tuple[Affine, CostToGo | None, tuple[float, ...]]]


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
    in_python = True
    failure = (
        "Every rollout from time {t:.12g} and the state {x} had a cost that is not finite. "
        "Check the cost, or use a smaller step or exploration."
    )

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
        return rollout_kernel(integrator, self.task), tables, hat_functions(search.ahead, knots)

    @property
    def limits(self) -> InputLimits:
        return super().limits.replace(moves=self.moves)

    @property
    def _first_memory(self) -> Array:
        return np.zeros((self.search.ahead, len(self.inputs)))

    def program(self, use: Use) -> Job:
        return Job(step_after_python(len(self.states), len(self.inputs), len(self.forecast.names)), {}, {})

    def _prepare(self, bound: BoundStep, t: float, cloud: Array, forecast: Forecast) -> None:
        """Improve the last plans. A path on which every rollout fails gets an input of NaN."""
        search, state = self.search, bound.state
        kernel, tables, shapes = self._prepared
        number = int(self._clock.periods_between(self._clock.first, t, np)) % 2**32
        random = np.random.default_rng([search.key, number])
        periods, length, final = self._clock.lookahead(t, search.ahead, np)
        edges = t + np.append(self.period * np.arange(periods), length)
        periods = len(edges) - 1
        rows = self._clock.row_at(edges, np).astype(int)
        arrays = self._steps(edges, forecast, tables[number % len(tables)])
        arrays |= self.guide.arrays(rows, arrays["known"][-1], final)
        arrays |= {"limits": np.ravel([*self.limits]), "final": [final], "follows": [not np.isnan(state.held[0, 0])]}
        mean = self.task.dynamics.space.gathered(cloud.T).mean(axis=2).T
        starts = {"x": cloud, "mean": mean, "held": np.nan_to_num(state.held)}
        arrays |= {name: np.repeat(values, search.candidates, axis=-1) for name, values in starts.items()}
        room = self.guide.room(rows, self.bounds)
        cold = np.isnan(state.called_at[0])
        plan = state.memory.take(range(1, periods + 1), axis=0, mode="clip")
        plan = np.clip(plan, *room) if cold else plan
        lost = np.zeros(cloud.shape[2], dtype=bool)
        for _ in range(search.iterations * (_COLD_START if cold else 1)):
            changes = self._changes(shapes[:periods], random)
            arrays["plans"] = (plan[..., None] + changes[:, :, None]).reshape(periods, len(self.inputs), -1)
            outputs = kernel(
                len(lost) * search.candidates,
                arrays,
                records={"rollouts": search.scenarios},
                threads=bound.threads,
                rounds=len(arrays["noise"]),
            )
            costs, margins = outputs["rollouts"].reshape(search.scenarios, 2, len(lost), -1).swapaxes(0, 1)
            scores = self._scores(costs, margins, lost)
            # Averaging the changes before clipping lets the plan reach a bound exactly.
            plan = np.clip(plan + np.einsum("tuc,pc->tup", changes, self._weights(scores)), *room)
            bound.wanted[:] = np.where(lost, np.nan, outputs["guided"][:, :: search.candidates] + plan[0])
        bound.binding.fill({"next memory": plan.take(range(search.ahead), axis=0, mode="clip")})

    def _steps(self, edges: Array, forecast: Forecast, noise: Array) -> dict[str, Array]:
        """Return the kernel's arrays for the periods between some edges."""
        search = self.search
        p = np.append(self.model_params, edges[0])
        timeline, longest = period_timeline(self.task, forecast, edges, p, search.follows_forcing)
        counts = np.diff(np.searchsorted(timeline.edges, edges))
        table = StepTable.over(timeline, np.minimum(longest, np.repeat(np.diff(edges), counts) / search.steps))
        # A forcing may ask for more steps than a table has, which then starts again.
        arrays = scenario_arrays(noise.take(range(table.total_steps), axis=1, mode="wrap"))
        arrays |= {"periods": np.array([len(counts)]), "known": forecast.at(edges[1:])}
        arrays["worth"] = np.exp(-search.discount * (edges - edges[0]))[:, None]
        return arrays | self._stepping.arrays(p, table, counts)

    def _changes(self, shapes: Array, random: np.random.Generator) -> Array:
        """Return (period, input, candidate) changes: none for the first, then smooth ones in opposite pairs."""
        pairs, finest = self.search.candidates // 2, _FINEST_GUIDED if self.guide.cost_to_go else _FINEST
        knots = random.standard_normal((shapes.shape[1], len(self.inputs), pairs)) * finest ** np.linspace(0, 1, pairs)
        half = np.tensordot(shapes, knots * self.exploration[:, None], 1)
        return np.concatenate([0 * half[..., :1], half, -half], axis=2)[..., : self.search.candidates]

    def _scores(self, costs: Array, margins: Array, lost: Array) -> Array:
        """Return each (path, candidate)'s mean cost, raised above all safe ones if it is too risky.

        The paths without a finite rollout are marked as `lost`.
        """
        search = self.search
        if not (sound := (np.abs(costs) < LARGE) & (margins < LARGE)).all():
            lost |= ~sound.any(axis=(0, 2))
            self.failed_rollouts += int((~sound[:, ~lost]).sum())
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

    def stored(self) -> SavedPlanner:
        return SavedPlanner(
            **self.task.stored(),
            params=self.model_params,
            exploration=self.exploration,
            search=dataclasses.asdict(self.search),
            moves=self.moves,
            guide=(self.guide.law, self.guide.cost_to_go, self.task.turns),
        )


def restored_planner(content: SavedPlanner, common: Common) -> Planner:
    """Return a saved controller, or raise ValueError if its parts do not fit."""
    states, inputs = len(common["states"]), len(common["inputs"])
    law, after, turns = content.get("guide") or (Guide.holding(np.zeros(inputs), states).law, None, ())
    guide = Guide(Affine(*law), after and CostToGo(*after))
    if not guide.fits(states, inputs, len(common["forecast"].names), len(common["times"])):
        raise ValueError("its guide does not fit its model")
    task = Task.restored(content, common["states"], turns, inputs, common["forecast"])
    params = content["params"]
    exploration = content["exploration"]
    moves = content.get("moves", np.zeros(inputs))
    if not moves.shape == exploration.shape == (inputs,) or params.shape != (task.dimensions["params"],):
        raise ValueError("the model does not fit the controller")
    search = Sampling(**content["search"])
    check_search(search, task.dynamics)
    return Planner(
        search=search, task=task, model_params=params, exploration=exploration, moves=moves, guide=guide, **common
    )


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

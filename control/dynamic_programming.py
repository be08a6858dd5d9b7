"""Dynamic programming on a grid, with simulated transitions."""

from __future__ import annotations

import functools
import math
from collections.abc import Callable, Mapping
from dataclasses import dataclass, field
from typing import Any, NamedTuple, Self

import numpy as np

from ..filtering import Filter
from ..sde import InputError, Model, NumericalError, PathAccuracy, checks
from ..sde.checks import Array
from ..sde.errors import warn
from ..sde.formula import built_once, ca, column, finite
from ..sde.machine import Kernel, Program, random_key, thread_count
from ..sde.method import Method
from ..sde.model import interval
from ..sde.progress import progress_bar
from ..sde.stepper import Stepper
from .controller import Controller, fields_for
from .cost import Cost
from .loop import Loop, Runs
from .problem import DESIGN_TOLERANCE, Problem, Task
from .risk import RiskCheck, robust_sd
from .scenarios import read_scenario, scenario_arrays, scenarios
from .survey import survey

# Defaults by the number of states, or of inputs.
_POINTS = {1: 301, 2: 71, 3: 25}
_SCENARIOS = {1: 64, 2: 16, 3: 8}
_CANDIDATES = {1: 21, 2: 7, 3: 5}
_WIDENINGS = 3


def _interpolate(table: Array, box: Array, x: Array) -> Array:
    """Return a grid's multilinear values at (state, ...) points. Outside the box, the nearest edge counts."""
    from scipy.ndimage import map_coordinates

    places = [(values - low) * ((size - 1) / (high - low)) for values, low, high, size in zip(x, *box, table.shape)]
    return map_coordinates(table, places, order=1, mode="nearest")


@dataclass(kw_only=True, eq=False)
class Tabulated(Controller):
    """The best input and the cost to go, on a grid for each period."""

    _kind = "tabulated"

    _box: Array = field(repr=False)
    _policy: Array = field(repr=False)  # (period, input, *grid)
    _values: Array = field(repr=False)  # (period, *grid)

    def value(self, t: float, x: Any) -> Array:
        """Return the expected cost from time t on, discounted to the start, for one state or (point, state).

        With constraints, it includes their price.
        """
        points = (
            checks.array("x", x).reshape(-1, len(self.states))
            if np.ndim(x) == 2
            else checks.vector("x", x, self.states)[None]
        )
        values = _interpolate(self._values[self._period_at(checks.number("t", t))], self._box, points.T)
        return values if np.ndim(x) == 2 else values[0]

    def _act(self, t: float, cloud: Array, memory: Array | None, threads: int) -> tuple[Array, Array | None]:
        u = np.array([_interpolate(table, self._box, cloud[0]) for table in self._policy[self._period_at(t)]])
        return np.clip(u, *self._limits), None

    def _stored(self) -> dict[str, Any]:
        return {"box": self._box, "policy": self._policy, "values": self._values}

    @classmethod
    def _restored(cls, content: dict[str, Any], **common: Any) -> Self:
        box, policy, values = content["box"], content["policy"], content["values"]
        periods, inputs, states = len(common["_edges"]) - 1, len(common["inputs"]), len(common["states"])
        fits = (
            policy.shape == (periods, inputs, *values.shape[1:])
            and len(values) == periods
            and values.ndim == 1 + states
        )
        if not fits or box.shape != (2, states) or not (np.isfinite(box).all() and (box[0] < box[1]).all()):
            raise ValueError("the tables do not fit their grid")
        return cls(_box=box, _policy=policy, _values=values, **common)


def dp(
    model: Model,
    cost: Cost,
    prior: Any,
    *,
    period: float,
    ranges: Mapping[str, tuple[float, float]] | None = None,
    points: int | None = None,
    feedback: Filter | None = None,
    order: float = 1.5,
    step: float | None = None,
    accuracy: str | PathAccuracy = "law",
    tolerance: float = DESIGN_TOLERANCE,
    seed: int = 0,
    threads: int | None = None,
    progress: bool = False,
) -> Tabulated:
    """Find the globally optimal feedback for one to three states and inputs, up to the grid's resolution.

    Breaking a constraint gets a price, which is raised until the risk on fresh paths is accepted.

    Parameters
    ----------
    model, cost, prior, period
        As for `lqr`.
    ranges : mapping of str to (min, max), optional
        The grid's extent for a state, or the search's for an input. By default trial runs set them,
        and they are widened if the designed loop leaves them.
    points : int, optional
        Grid points for each state: by default 301, 71 or 25 for one, two or three states.
    feedback, order, step, accuracy, tolerance, seed, threads, progress
        As for `gradient`.

    Returns
    -------
    Controller
        Its ``value(t, x)`` is the value function.
    """
    problem = Problem.of(model, cost, prior, period, Method.of(order, step, accuracy, tolerance))
    states, names = len(model.states), model.states + model.inputs
    if states > 3 or len(model.inputs) > 3:
        raise InputError(f"dp takes at most 3 states and 3 inputs, not {states} and {len(model.inputs)}. Use gradient.")
    seed, threads = checks.count("seed", seed, least=0), thread_count(threads)
    points = _POINTS[states] if points is None else checks.count("points", points, least=3)
    box, limits = _first_box(problem), model._limits(names)
    for name, pair in (ranges or {}).items():
        place = names.index(checks.choice("A name in ranges", name, names))
        box[:, place] = limits[:, place] = checks.array(
            f"The range of {name!r}", np.clip(interval(name, pair), *limits[:, place])
        )
    if (box[0] >= box[1])[:states].any():
        raise InputError("Each state needs a range with min below max.")

    with progress_bar(progress, problem.periods, "Designing") as advance:
        widenings = 0
        while True:
            grid = _Grid(problem, box, points, seed, threads)
            controller = grid.solve(advance=advance)
            runs = Loop(problem, controller, seed, "design").run(0, 1000, 1000, threads)
            beyond = _beyond(box, runs)
            if not (wanted := beyond & (box != limits)).any() or (widenings := widenings + 1) > _WIDENINGS:
                break
            box = np.clip(box + wanted * [[-0.5], [0.5]] * (box[1] - box[0]), *limits)
    doubts = []
    if (escaping := (beyond & (box != model._limits(names))).any(axis=0)).any():
        name = names[escaping.argmax()]
        doubts.append(f"The loop leaves the range of {name!r}, so the design is not optimal. Widen it with ranges.")
    expected, actual = controller.value(problem.edges[0], runs.states[0].T).mean(), np.nanmean(runs.costs)
    if not abs(expected - actual) <= 0.25 * abs(actual) + 0.2 * np.nanstd(runs.costs) + 0.001 * grid.cost_range:
        doubts.append(
            f"The value function expects a cost of {expected:.3g}, but simulation gives {actual:.3g}, so the grid "
            "is too coarse. Give narrower ranges or more points."
        )
    if problem.constrained:
        scale = float(np.nanstd(runs.costs) + 0.1 * abs(np.nanmean(runs.costs))) or 1.0
        controller, complaints = _priced(grid, controller, RiskCheck(problem, feedback, seed, threads), scale)
        doubts += complaints
    controller.converged, controller.warnings = not doubts, warn(doubts)
    return controller


def _beyond(box: Array, runs: Runs) -> Array:
    """Tell which ends of the box the runs often reach. An input at the end of its search wants more."""
    visited, slack = np.concatenate([runs.states[1:], runs.inputs], axis=1), 1e-9 * (box[1] - box[0])
    reached = [visited < (box[0] + slack)[:, None], visited > (box[1] - slack)[:, None]]
    return np.mean(reached, axis=(1, 3)) > 0.005


def _first_box(problem: Problem) -> Array:
    """Return the lower and upper ends for the states and then the inputs."""
    _, visited, reach = survey(problem, share=0.5)
    low, high = np.quantile(visited, [0.002, 0.998], axis=1)
    pad = np.where(high > low, 0.25 * (high - low), np.abs(low) + 1)
    inputs = np.where(
        np.isfinite(problem.limits[..., 0]), problem.limits[..., 0], problem.rest.T + np.outer([-1.5, 1.5], reach)
    )
    return np.hstack([problem.model._dynamics.clip(np.array([low - pad, high + pad]).T).T, inputs])


def _priced(grid: _Grid, free: Tabulated, check: RiskCheck, scale: float) -> tuple[Tabulated, list[str]]:
    """Find about the least price of a breach that keeps the risk, by growth and then bisection."""
    if check.holds(margins := check.margins(free)):
        return free, []
    # A soft edge makes a higher price keep a wider berth, which a loop with a noisy estimate needs.
    softness = robust_sd(margins) / 3 + 0.005 * abs(check.shortfall(margins)) + 1e-100
    too_low, enough, safe, trial = 0.0, math.inf, None, free
    price = scale / (softness + abs(check.shortfall(margins)))
    for _ in range(10):
        trial = grid.solve(price, softness)
        if check.holds(margins := check.margins(trial)):
            enough, safe = price, trial
        else:
            too_low = price
        if enough < 1.15 * too_low:
            break
        price = 6 * price if enough == math.inf else math.sqrt(too_low * enough) or enough / 6
    return (safe, []) if safe else (trial, [check.complaint(margins)])


@built_once
def _kernel(stepper: Stepper, task: Task) -> Kernel:
    program, (_, states, inputs, parameters) = Program(), stepper.dynamics.sizes
    start, p, last = program.read("x", states), program.shared("p", parameters), program.shared("last", 1)
    row = stepper.read_row(program)._replace(u=program.read("u", inputs))
    with program.loop(program.shared("scenarios", 1)):
        x = program.variable(start)
        stepper.advance(program, row, x, p, lambda point, index: read_scenario(program, stepper, row.h))
        end = row.t + row.h * row.steps, x, row.u, p
        cost = x[-1] + ca.if_else(last, task.terminal.symbolic(*end), 0)
        sound = finite(column(x, cost))
        program.write(
            "ends",
            ca.if_else(sound, x[:-1], start[:-1]),
            ca.if_else(sound, cost, math.inf),
            task.margin_at(last, *end),
        )
    return program.compile()


class _Transitions(NamedTuple):
    """From each pair of input and grid point: (state, scenario, pair) ends, the mean cost and penalty."""

    ends: Array
    costs: Array
    penalties: Array


class _Grid:
    def __init__(self, problem: Problem, box: Array, points: int, seed: int, threads: int) -> None:
        self.problem, self.box, self.threads, self.key = problem, box, threads, random_key(seed, "dp")
        states, inputs = len(problem.model.states), len(problem.model.inputs)
        self.shape, self.choices = (points,) * states, (_CANDIDATES[inputs],) * inputs
        self.scenarios = _SCENARIOS[states] if problem.task.dynamics.noises else 1
        self.cost_range = 0.0  # of one period, over the grid
        cells = math.prod(self.shape)
        floats = cells * (math.prod(self.choices) * self.scenarios * 3 * (states + 2) + problem.periods * (inputs + 1))
        checks.memory("The grid", floats, "Use fewer points.")
        self.axes = [np.linspace(low, high, size) for low, high, size in zip(*box, self.shape + self.choices)]
        pairs = np.array(np.meshgrid(*self.axes[states:], *self.axes[:states], indexing="ij")).reshape(
            states + inputs, -1
        )
        self.arrays = {
            "u": pairs[:inputs],
            "x": np.vstack([pairs[inputs:], np.zeros(pairs.shape[1])]),
            "p": problem.model._values,
        }

    @functools.cached_property
    def _stable(self) -> Array:
        return self.problem.stable(self.arrays["x"][:-1, : math.prod(self.shape)], self.problem.rows[0, 1])

    def solve(
        self, price: float = 0, softness: float = 1, advance: Callable[[float], object] = lambda done: None
    ) -> Tabulated:
        """Run Bellman's recursion backwards, with a price on each period's margin above zero."""
        problem, states = self.problem, len(self.shape)
        values, policy = [np.zeros(self.shape)], []
        transitions = functools.lru_cache(1)(functools.partial(self._transitions, price=price, softness=softness))
        for period in reversed(range(problem.periods)):
            # The transitions of the first period serve all, unless something depends on time.
            model = 0 if problem.steady and period < problem.periods - 1 else period
            ends, costs, penalties = transitions(model)
            worth = math.exp(-problem.cost.discount * (problem.edges[period] - problem.edges[model]))
            ahead = _interpolate(values[-1], self.box[:, :states], ends).mean(axis=0)
            value, inputs = self._minimum((worth * costs + penalties + ahead).reshape(*self.choices, -1))
            values.append(value.reshape(self.shape))
            policy.append(inputs.reshape(-1, *self.shape))
            advance(1)
        tables = {"_values": np.array(values[:0:-1]), "_policy": np.array(policy[::-1])}
        return Tabulated(_box=self.box[:, :states], **tables, **fields_for(problem, "dp"))

    def _transitions(self, period: int, price: float, softness: float) -> _Transitions:
        problem, row = self.problem, self.problem.rows[period : period + 1]
        noise = scenarios(problem.stepper.sampler, self.scenarios, int(row[0, 2]), row[0, 3], self.key)
        arrays = self.arrays | {"rows": row, "last": [period == problem.periods - 1], **scenario_arrays(noise)}
        options = {"records": {"ends": self.scenarios}, "threads": self.threads, "rounds": self.scenarios * row[0, 2]}
        ends = _kernel(problem.stepper, problem.task)(arrays["x"].shape[1], arrays, **options)["ends"].swapaxes(0, 1)
        costs = ends[-2].mean(axis=0)
        # Far corners of the grid can be too stiff for the step. They count as bad places, whatever came out.
        if not (sound := np.isfinite(costs) & np.tile(self._stable, math.prod(self.choices))).any():
            raise NumericalError(
                f"No transition from time {row[0, 0]:.12g} has a finite cost. Use a smaller step, or check the cost."
            )
        costs[~sound], ends[:-2, :, ~sound] = costs[sound].max(), arrays["x"][:-1, None, ~sound]
        self.cost_range = float(np.ptp(costs))
        margins = np.clip(np.nan_to_num(ends[-1]), -100 * softness, 1e6 * softness)
        return _Transitions(
            ends[:-2],
            costs,
            price * softness * np.logaddexp(0, margins / softness).mean(axis=0) if price else 0 * costs,
        )

    def _minimum(self, totals: Array) -> tuple[Array, Array]:
        """Return the least total at each point and its input, refined by a parabola along each input."""
        cells = np.arange(totals.shape[-1])
        best = np.unravel_index(totals.reshape(-1, len(cells)).argmin(axis=0), self.choices)
        value, inputs = totals[(*best, cells)], []
        for axis, (index, candidates) in enumerate(zip(best, self.axes[len(self.shape) :])):
            middle = np.clip(index, 1, len(candidates) - 2)
            left, centre, right = (
                totals[(*best[:axis], middle + side, *best[axis + 1 :], cells)] for side in (-1, 0, 1)
            )
            slope, bend = (right - left) / 2, left + right - 2 * centre
            place = np.where(bend > 0, np.clip(-slope / np.where(bend > 0, bend, 1), -1, 1), index - middle)
            value = value + slope * (place - (index - middle)) + bend / 2 * (place**2 - (index - middle) ** 2)
            inputs.append(np.interp(middle + place, np.arange(len(candidates)), candidates))
        return value, np.array(inputs)

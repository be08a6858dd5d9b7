"""Designers against the least cost, from dynamic programming on a grid and from Riccati's recursion.

A controller is right if it costs at most 5% more than the least. Its excess is measured beside the optimal policy, on
the same noise and by the exact solver's own simulation. That policy's simulated cost must agree with the least cost.
"""

import dataclasses
import functools

import numpy as np
from scipy.stats import ortho_group

from itokit import control, filtering, sde
from itokit.control.closed_loop.batch import ControllerBatch

from .controllers_exact import Optimum, Plant, by_grid, by_riccati, side_by_side, simulated_costs
from .outcome import attempt

DESIGNERS = ("design", "ilqg", "lqr")
_LIMIT = 0.05
# More paths are run while the excess is within three standard errors of the limit.
_PATHS = (2000, 16_000, 64_000)


@dataclasses.dataclass
class Drawn:
    """A problem in words, its plant and its optimum."""

    words: str
    plant: Plant
    optimum: Optimum


def _draw(random, **ranges):
    """Return a number from each range, and the same in words."""
    values = {name: round(float(random.uniform(*ends)), 2) for name, ends in ranges.items()}
    return *values.values(), ", ".join(f"{name} = {value}" for name, value in values.items())


def _clock(random):
    return float(random.choice([0.1, 0.2, 0.25])), int(random.integers(8, 17))


def _scalar(random, words, drift, noise, state_cost, start, reach=5):
    """Complete a problem of one state with a price of effort, a bound and a clock."""
    effort, bound, final, more = _draw(random, effort=(0.03, 0.5), bound=(1, 3), final=(0, 1.5))
    sd = float(random.choice([0, 0.1, 0.3]))
    plant = Plant(
        lambda x, u: [drift(x[0], u[0])],
        lambda x, u: [[noise(x[0], u[0])]],
        lambda x, u: state_cost(x[0]) + effort * u[0] ** 2,
        lambda x: final * state_cost(x[0]),
        [(-bound, bound)],
        [start],
        [sd],
        *_clock(random),
    )
    return Drawn(f"{words}, {more}, sd = {sd}", plant, by_grid(plant, [(-reach, reach)]))


def wells(random):
    a, s, w, start, words = _draw(random, a=(-1, 0.6), s=(0.15, 0.9), w=(0.6, 1.4), start=(-1.5, 1.5))

    def cost(x):
        return (x**2 - w**2) ** 2 / (1 + 0.2 * x**2)

    return _scalar(random, words, lambda x, u: a * x + u, lambda x, u: s, cost, start, 8)


def narrow_cost(random):
    """A narrow hill or hollow lies in a quadratic cost."""
    s, height, place, width, start, words = _draw(
        random, s=(0.1, 0.7), height=(-2, 4), place=(-1.2, 1.2), width=(0.08, 0.4), start=(-2, 2)
    )

    def cost(x):
        return 0.5 * x**2 + height * np.exp(-(((x - place) / width) ** 2)) + max(-height, 0)

    return _scalar(random, words, lambda x, u: u - 0.3 * x, lambda x, u: s, cost, start)


def narrow_drift(random):
    """The drift has a narrow bump and ripples."""
    s, height, place, width, ripple, start, words = _draw(
        random, s=(0.2, 0.8), height=(-5, 5), place=(-1, 1), width=(0.15, 0.5), ripple=(0, 1.5), start=(-2, 2)
    )

    def drift(x, u):
        return u - x + height * np.exp(-(((x - place) / width) ** 2)) + ripple * np.sin(4 * x)

    return _scalar(random, words, drift, lambda x, u: s, lambda x: x**2, start)


def steep_drift(random):
    a, c, s, aim, start, words = _draw(random, a=(0, 3), c=(0.5, 3), s=(0.2, 1), aim=(-1, 1), start=(-1.5, 1.5))
    return _scalar(
        random, words, lambda x, u: u + a * x - c * x**3, lambda x, u: s, lambda x: (x - aim) ** 2, start, 3.5
    )


def saturation(random):
    """An unstable plant has an actuator that saturates, and a cost that grows only in proportion."""
    a, gain, s, soft, start, words = _draw(
        random, a=(0, 0.8), gain=(0.8, 2), s=(0.2, 0.8), soft=(0.05, 0.5), start=(-1.5, 1.5)
    )

    def drift(x, u):
        return a * x + gain * np.tanh(u)

    return _scalar(random, words, drift, lambda x, u: s, lambda x: np.sqrt(x**2 + soft**2), start, 20)


def varying_noise(random):
    """The noise grows with the state and the input, and the cost is lopsided."""
    s, by_state, by_input, lean, start, words = _draw(
        random, s=(0.1, 0.5), by_state=(0, 0.5), by_input=(0, 0.5), lean=(0.5, 2), start=(-1.5, 1.5)
    )

    def noise(x, u):
        return np.sqrt(s**2 + (by_input * u) ** 2) + by_state * (1 + np.tanh(2 * x))

    def cost(x):
        return np.log(1 + np.exp(3 * lean * x)) + np.log(1 + np.exp(-x)) - 1

    return _scalar(random, words, lambda x, u: u - 0.5 * x, noise, cost, start, 7)


def investment(random):
    """A share of a fortune is at risk, and the cost is a power of that fortune. The best share is a constant."""
    rate, premium, s, power, words = _draw(random, rate=(0, 0.04), premium=(0.03, 0.12), s=(0.15, 0.35), power=(0.5, 2))
    period, periods = _clock(random)
    plant = Plant(
        lambda x, u: [x[0] * (rate + premium * u[0])],
        lambda x, u: [[s * u[0] * x[0]]],
        lambda x, u: 0 * x[0],
        lambda x: x[0] ** -power,
        [(0, 2)],
        [1],
        [0],
        2 * period,
        periods,
    )
    share = min(premium / ((1 + power) * s**2), 2)
    growth = rate + premium * share - (1 + power) * (s * share) ** 2 / 2
    least = np.exp(-power * growth * plant.period * periods)
    return Drawn(words, plant, Optimum(least, lambda period, x: np.full_like(x, share)))


def _mechanical(random, words, force, noise, state_cost, start, box):
    """Complete a problem of a position and a speed."""
    effort, bound, damping, more = _draw(random, effort=(0.03, 0.3), bound=(1, 3), damping=(0.2, 1))
    plant = Plant(
        lambda x, u: [x[1], force(x[0]) - damping * x[1] + u[0]],
        lambda x, u: [[0, noise(x[0])]],
        lambda x, u: state_cost(x[0]) + 0.1 * x[1] ** 2 + effort * u[0] ** 2,
        lambda x: state_cost(x[0]),
        [(-bound, bound)],
        [start, 0],
        [0.1, 0.1],
        *_clock(random),
    )
    return Drawn(f"{words}, {more}", plant, by_grid(plant, box))


def spring(random):
    """A spring hardens, and may have two positions of rest."""
    a, c, s, by_state, aim, start, words = _draw(
        random, a=(-1.5, 2), c=(0.3, 1.5), s=(0.1, 0.8), by_state=(0, 0.4), aim=(-1, 1), start=(-1.5, 1.5)
    )

    def noise(x):
        return np.sqrt(s**2 + (by_state * x) ** 2)

    box = [(-3, 3), (-4.5, 4.5)]
    return _mechanical(random, words, lambda x: a * x - c * x**3, noise, lambda x: (x - aim) ** 2, start, box)


def pendulum(random):
    weight, s, start, words = _draw(random, weight=(0.5, 3), s=(0.2, 0.9), start=(-2.5, 2.5))
    box = [(-7.5, 7.5), (-5.5, 5.5)]
    return _mechanical(
        random, words, lambda x: weight * np.sin(x), lambda x: s, lambda x: 2 - 2 * np.cos(x), start, box
    )


def obstacle(random):
    """A mass is wanted near zero, but not on a hill of cost."""
    s, height, place, width, start, words = _draw(
        random, s=(0.2, 0.9), height=(0.5, 3), place=(-0.6, 0.6), width=(0.25, 0.6), start=(-1.5, 1.5)
    )

    def cost(x):
        return 0.5 * x**2 + height * np.exp(-(((x - place) / width) ** 2))

    return _mechanical(random, words, lambda x: -0.5 * x, lambda x: s, cost, start, [(-3, 3), (-3.5, 3.5)])


def _linear(random, states, sd, clock):
    a = random.normal(0, 0.7, (states, states)) - 0.3 * np.eye(states)
    b, plain, by_state = random.normal(0, [[1], [0.3], [0.15]], (3, states))
    effort = random.uniform(0.05, 0.5)
    plant = Plant(
        lambda x, u: [sum(entry * value for entry, value in zip(row, x)) + each * u[0] for row, each in zip(a, b)],
        lambda x, u: [[each + slope * x[0] for each, slope in zip(plain, by_state)]],
        lambda x, u: 0.3 * sum(each**2 for each in x) + effort * u[0] ** 2,
        lambda x: 0.3 * sum(each**2 for each in x),
        [(-np.inf, np.inf)],
        list(random.normal(0, 0.5, states)),
        [sd] * states,
        *clock,
    )
    return plant, by_riccati(plant)


def linear(random):
    """Three states are linear, with noise that depends on one of them."""
    return Drawn("random matrices", *_linear(random, 3, 0.2, _clock(random)))


def _with_linear_states(random, families):
    """Hide a problem among three states, by linear ones beside it and a random turn."""
    family = families[random.integers(len(families))]
    core = family(random)
    plant = core.plant
    rest = _linear(random, 3 - len(plant.mean), plant.sd[0], (plant.period, plant.periods))
    turn = ortho_group.rvs(3, random_state=random)
    return Drawn(f"{family.__name__}, {core.words}", *side_by_side((plant, core.optimum), rest, turn))


def one_of_three(random):
    return _with_linear_states(random, [wells, narrow_cost, narrow_drift, steep_drift, saturation, varying_noise])


def two_of_three(random):
    return _with_linear_states(random, [spring, pendulum, obstacle])


def arguments(plant):
    """Return a plant as itokit's model, cost and prior."""
    inputs = [f"u{index}" for index in range(len(plant.bounds))]
    model = sde.Model(
        lambda t, x, u, p: plant.drift(x, u),
        lambda t, x, u, p: [list(row) for row in zip(*plant.noise(x, u))],
        states=len(plant.mean),
        inputs=inputs,
        bounds={name: ends for name, ends in zip(inputs, plant.bounds) if np.isfinite(ends).any()},
    )
    cost = control.Cost(
        lambda t, x, u, p: plant.running(x, u),
        lambda t, x, u, p: plant.terminal(x),
        horizon=plant.period * plant.periods,
    )
    return model, cost, filtering.Prior(plant.mean, sd=plant.sd)


class Scorer:
    """Measures controllers of a problem against its optimum."""

    def __init__(self, drawn):
        self._plant = drawn.plant
        self._least = drawn.optimum.cost
        self._optimal = functools.cache(functools.partial(simulated_costs, drawn.plant, drawn.optimum.policy))
        costs = self._optimal(_PATHS[0])
        slack = 0.01 * self._least + 4 * costs.std() / np.sqrt(len(costs))
        assert abs(costs.mean() - self._least) < slack, f"The exact answer {self._least} is not {costs.mean()}."

    def excess(self, controller):
        """Return the share of the least cost that the controller adds to it."""
        for paths in _PATHS:
            loops = ControllerBatch(controller, paths, controller.limits, threads=1)

            def policy(period, x, loops=loops):
                return loops.step(period * self._plant.period, np.nan_to_num(x)[None], None, controller.forecast)

            with np.errstate(all="ignore"):
                excess = (simulated_costs(self._plant, policy, paths) - self._optimal(paths)) / self._least
                if not abs(excess.mean() - _LIMIT) < 3 * excess.std() / np.sqrt(paths):
                    break
        return excess.mean()


def _audited(family):
    @functools.wraps(family)
    def audit(random):
        drawn = family(random)
        plant, scorer = drawn.plant, Scorer(drawn)
        problem = arguments(plant)
        outcomes = [
            attempt(
                name,
                functools.partial(getattr(control, name), *problem, period=plant.period),
                lambda controller: scorer.excess(controller) / _LIMIT,
            )
            for name in DESIGNERS
        ]
        return f"{drawn.words}, {plant.periods} periods of {plant.period}", outcomes

    return audit


KINDS = [wells, spring, narrow_cost, one_of_three, narrow_drift, pendulum, steep_drift, two_of_three, saturation]
KINDS += [obstacle, varying_noise, linear, investment]
FAMILIES = [_audited(family) for family in KINDS]

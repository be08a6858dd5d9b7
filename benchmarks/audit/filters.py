"""The extended, unscented, mixture and particle filters, against the exact filter on a grid.

A filter's error in a row is that of a state's mean, in exact standard deviations, or the logarithm of the ratio of
the two sd if that is larger. It is right if each state's errors have an rms of at most 0.25 over the log, and none
exceeds 1. A far peak with a thousandth of the mass can triple the exact sd, so any sd between that and the sd without
the furthest 1% of the mass has no error.

Each problem is also solved on a grid with two thirds of the cells. It is drawn again if the two answers differ by a
tenth of that limit, or the belief comes near the grid's edge.
"""

import functools
from typing import NamedTuple

import numpy as np
import pandas

from itokit import filtering, sde

from .filters_exact import grid_filter, independent, oscillator, transition
from .outcome import attempt

RMS, WORST = 0.25, 1.0
ROWS = 50
REACH = 4.5  # of the grids, to each side
CELLS = {1: 600, 2: 192, 3: 72}  # along each state


class Term(NamedTuple):
    """A function, and its words."""

    words: str
    function: object


class Problem(NamedTuple):
    """`predictor` takes grids, and returns the exact prediction on them."""

    words: str
    drift: object
    diffusion: object
    predictor: object
    sensors: list
    mean: np.ndarray
    sd: np.ndarray
    gap: float


def between(generator, low, high):
    """Draw evenly in the logarithm, with three digits so that the words are the whole problem."""
    return float(f"{np.exp(generator.uniform(np.log(low), np.log(high))):.3g}")


def any_of(generator, terms):
    return Term(*list(terms.items())[generator.integers(len(terms))])


def gentle_drift(generator):
    a, b = between(generator, 0.3, 2), between(generator, 0.02, 0.3)
    terms = {
        f"-{a} x": lambda x: -a * x,
        f"-{a} x - {b} x^3": lambda x: -a * x - b * x**3,
        f"-{a} x + {b} cos x": lambda x: -a * x + b * np.cos(x),
    }
    return any_of(generator, terms)


def hard_drift(generator):
    a, b, k = between(generator, 0.4, 1.5), between(generator, 1, 4), between(generator, 2, 6)
    c = round(generator.uniform(-1, 1), 2)
    terms = {
        f"{a} x - x^3": lambda x: a * x - x**3,
        f"-{a} x^5": lambda x: -a * x**5,
        f"-{a} x + {b} exp(-({k} (x - {c}))^2)": lambda x: -a * x + b * np.exp(-((k * (x - c)) ** 2)),
        f"-{a} x + {b / 2} sin {k} x": lambda x: -a * x + b / 2 * np.sin(k * x),
        f"-{a} x - {b} tanh {2 * k} (x - {c})": lambda x: -a * x - b * np.tanh(2 * k * (x - c)),
    }
    return any_of(generator, terms)


def any_noise(generator):
    s, b = between(generator, 0.3, 0.8), between(generator, 0.1, 0.7)
    if generator.random() < 0.75:
        return Term(f"{s}", lambda x: s + 0 * x)
    return Term(f"{s} (1 + {b} tanh x)", lambda x: s * (1 + b * np.tanh(x)))


def gentle_sensor(generator):
    b = between(generator, 0.02, 0.25)
    terms = {
        "x": lambda x: x,
        f"x + {b} sin x": lambda x: x + b * np.sin(x),
        f"exp({b} x) / {b}": lambda x: np.exp(b * x) / b,
    }
    return any_of(generator, terms)


def hard_sensor(generator):
    b, k, c = between(generator, 0.05, 0.6), between(generator, 1, 5), round(generator.uniform(-1, 1), 2)
    terms = {
        f"x^2 + {b} x": lambda x: x**2 + b * x,
        "x^3": lambda x: x**3,
        f"|x - {c}|": lambda x: np.abs(x - c),
        f"tanh {k} x": lambda x: np.tanh(k * x),
        f"x clipped at {2 * b}": lambda x: np.minimum(np.maximum(x, -2 * b), 2 * b),
        f"sin {k} x": lambda x: np.sin(k * x),
        f"x + exp(-({2 * k} (x - {c}))^2)": lambda x: x + np.exp(-((2 * k * (x - c)) ** 2)),
    }
    return any_of(generator, terms)


def either(generator, gentle, hard):
    return (gentle if generator.random() < 0.5 else hard)(generator)


def reading(generator, term, weights, least_sd):
    """Return the words, the function and the sd of a sensor that reads a term of a weighted sum of the states."""
    sd = between(generator, least_sd, 0.4)
    words = f"{term.words} of {list(weights)} with sd {sd}"
    return words, lambda x: term.function(sum(weight * x[i] for i, weight in enumerate(weights) if weight)), sd


def separate_states(generator, drifts, sensors):
    """Return the problem of states that each have a drift and a noise of their own."""
    noises = [any_noise(generator) for _ in drifts]
    gap = between(generator, 0.05, 0.5)

    def predictor(grids):
        parts = zip(grids, drifts, noises)
        return independent([transition(grid, drift.function, noise.function, gap) for grid, drift, noise in parts])

    return Problem(
        "; ".join(f"dx = ({drift.words}) dt + {noise.words} dW" for drift, noise in zip(drifts, noises)),
        lambda t, x, u, p: [drift.function(x[i]) for i, drift in enumerate(drifts)],
        lambda t, x, u, p: np.eye(len(drifts)) * np.array([noise.function(x[i]) for i, noise in enumerate(noises)]),
        predictor,
        sensors,
        generator.uniform(-1, 1, len(drifts)).round(2),
        np.array([between(generator, 0.2, 0.8) for _ in drifts]),
        gap,
    )


def error_of(mean, sd, exact):
    exact_mean, exact_sd, inner_sd = exact
    errors = np.maximum(np.abs(mean - exact_mean) / exact_sd, np.abs(np.log(sd / np.clip(sd, inner_sd, exact_sd))))
    return max(np.sqrt(np.mean(errors**2, axis=0)).max() / RMS, errors.max() / WORST)


def solved(draw, generator):
    """Return a problem that the grid resolves, with its readings and the exact moments."""
    while True:
        problem = draw(generator)
        states = len(problem.mean)
        sensors = [(value, sd) for _, value, sd in problem.sensors]
        answers, readings = [], None
        for cells in CELLS[states], CELLS[states] * 2 // 3:
            grids = [np.linspace(-REACH, REACH, cells)] * states
            setting = grids, problem.predictor(grids), problem.mean, problem.sd, sensors
            readings, answer = grid_filter(*setting, generator, ROWS, readings)
            answers.append(answer)
        mean, sd, _ = answers[0]
        if error_of(*answers[1][:2], answers[0]) < 0.1 and (np.abs(mean) + 3.5 * sd).max() < REACH:
            return problem, readings, answers[0]


def filters_of(problem, readings, seed):
    """Return the filters by name, and the log."""
    model = sde.Model(problem.drift, problem.diffusion, states=len(problem.mean))
    sensors = [
        filtering.Sensor(f"y{i}", lambda t, x, u, p, value=value: value(x), sd)
        for i, (_, value, sd) in enumerate(problem.sensors)
    ]
    parts = model, sensors, filtering.Prior(problem.mean, sd=problem.sd)
    filters = {
        "extended filter": filtering.ExtendedKalmanFilter(*parts),
        "unscented filter": filtering.UnscentedKalmanFilter(*parts),
        "mixture filter": filtering.MixtureFilter(*parts, seed=seed),
        "particle filter": filtering.ParticleFilter(*parts, seed=seed),
    }
    return filters, pandas.DataFrame(readings, problem.gap * np.arange(ROWS), [sensor.name for sensor in sensors])


def family(draw):
    @functools.wraps(draw)
    def solve(generator):
        problem, readings, exact = solved(draw, generator)
        filters, log = filters_of(problem, readings, int(generator.integers(2**31)))
        outcomes = [
            attempt(name, functools.partial(filter.run, log), lambda found: error_of(found.mean, found.sd, exact))
            for name, filter in filters.items()
        ]
        read_as = " and ".join(words for words, *_ in problem.sensors)
        prior = f"N({problem.mean}, {problem.sd}^2)"
        return f"{problem.words}, from {prior}, read as {read_as} every {problem.gap}", outcomes

    return solve


@family
def mild(generator):
    sensor = reading(generator, gentle_sensor(generator), [1], 0.05)
    return separate_states(generator, [gentle_drift(generator)], [sensor])


@family
def bent_drift(generator):
    sensor = reading(generator, gentle_sensor(generator), [1], 0.05)
    return separate_states(generator, [hard_drift(generator)], [sensor])


@family
def bent_sensor(generator):
    sensor = reading(generator, hard_sensor(generator), [1], 0.08)
    return separate_states(generator, [either(generator, gentle_drift, hard_drift)], [sensor])


@family
def two_states(generator):
    drifts = [gentle_drift(generator), either(generator, gentle_drift, hard_drift)]
    weights = [1, round(generator.uniform(-1, 1), 2)]
    first = reading(generator, either(generator, gentle_sensor, hard_sensor), weights, 0.12)
    others = [
        reading(generator, gentle_sensor(generator), [0, 1], 0.12),
        ("x0 x1 with sd 0.2", lambda x: x[0] * x[1], 0.2),
        ("the distance from (2, 1) with sd 0.15", lambda x: np.hypot(x[0] - 2, x[1] - 1), 0.15),
    ]
    return separate_states(generator, drifts, [first, others[generator.integers(len(others))]])


@family
def spring(generator):
    force = either(generator, gentle_drift, hard_drift)
    damping, noise, gap = between(generator, 0.4, 1.5), between(generator, 0.4, 0.9), between(generator, 0.1, 0.4)
    return Problem(
        f"dx = v dt, dv = ({force.words} - {damping} v) dt + {noise} dW",
        lambda t, x, u, p: [x[1], force.function(x[0]) - damping * x[1]],
        lambda t, x, u, p: [[0], [noise]],
        lambda grids: oscillator(*grids, force.function, damping, noise, gap, len(grids[0]) // 48),
        [reading(generator, either(generator, gentle_sensor, hard_sensor), [1, 0], 0.12)],
        generator.uniform(-0.7, 0.7, 2).round(2),
        np.array([between(generator, 0.2, 0.5) for _ in range(2)]),
        gap,
    )


@family
def three_states(generator):
    drifts = [gentle_drift(generator) for _ in range(3)]
    sensors = [
        reading(generator, gentle_sensor(generator), [1, round(generator.uniform(-1, 1), 2), 0], 0.2),
        reading(generator, either(generator, gentle_sensor, hard_sensor), [0, 0.5, 1], 0.2),
    ]
    return separate_states(generator, drifts, sensors)


FAMILIES = [mild, bent_drift, bent_sensor, two_states, spring, three_states]

"""`simulate` is right if each state's mean and sd are within 2.5% of its exact sd, at every output."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from scipy import stats

from itokit import sde

from . import simulations_exact as exact
from .outcome import attempt

PATHS = 40_000  # chance then moves a mean by 0.5% of an sd
LIMIT = 0.025
OUTPUTS = 3
PEAKS = {
    "bell": lambda z: np.exp(-(z**2)),
    "Lorentzian": lambda z: 1 / (1 + z**2),
    "sech^2": lambda z: 1 / np.cosh(z) ** 2,
    "window": lambda z: (np.tanh(2 * z + 2) - np.tanh(2 * z - 2)) / 2,
    "triangle": lambda z: np.maximum(1 - abs(z) / 2, 0),
    "box": lambda z: np.where(z**2 < 1, 1.0, 0.0),
}
LIMITERS = {
    "tanh": np.tanh,
    "arctan": np.arctan,
    "clip": lambda z: np.clip(z, -1, 1),
    "logistic": lambda z: 2 / (1 + np.exp(-2 * z)) - 1,
    "root": lambda z: z / np.sqrt(1 + z**2),
}


class Scalar(NamedTuple):
    """One state: its functions, its first law, and a range that holds it. A range from zero is also a bound."""

    words: str
    drift: Callable
    noise: Callable
    mean: float
    sd: float = 0.0
    low: float = -10.0
    high: float = 10.0

    def starts(self, rng):
        return self.mean + self.sd * stats.norm.ppf((rng.permutation(PATHS) + 0.5) / PATHS)

    def cells(self):
        return exact.centres(self.low, self.high)


def between(rng, low, high):
    return float(np.exp(rng.uniform(np.log(low), np.log(high))))


def pick(rng, options):
    name = rng.choice(list(options))
    return name, options[name]


def draw_bump(rng):
    name, peak = pick(rng, PEAKS)
    rate, sd, width = between(rng, 0.5, 2), between(rng, 0.5, 1.2), between(rng, 0.02, 0.4)
    place = rng.uniform(-1.5, 1.5) * sd / np.sqrt(2 * rate)
    height = rng.choice([-1, 1]) * between(rng, 0.3, 1.5) * sd**2 / width
    words = f"{name} of height {height:.3g} and width {width:.3g} at {place:.2f}, rate {rate:.2f}, noise {sd:.2f}"
    return Scalar(words, lambda x: height * peak((x - place) / width) - rate * x, lambda x: sd, rng.normal(0, 0.5))


def draw_washboard(rng):
    rate, sd, frequency = between(rng, 0.2, 1), between(rng, 0.5, 1.2), between(rng, 2, 15)
    height = between(rng, 0.1, 0.8) * frequency * sd**2
    words = f"{height:.3g} sin({frequency:.3g} x), rate {rate:.2f}, noise {sd:.2f}"
    return Scalar(words, lambda x: height * np.sin(frequency * x) - rate * x, lambda x: sd, rng.normal(), 0, -12, 12)


def draw_steep(rng):
    power, steepness = rng.choice([3, 5, 7, 9]).item(), between(rng, 1, 4)
    walls = {
        f"-x^{power}": lambda x: -(x**power),
        f"x - x^{power}": lambda x: x - x**power,
        f"-sinh({steepness:.2f} x)": lambda x: -np.sinh(steepness * x),
        f"1 - exp({steepness:.2f} x)": lambda x: 1 - np.exp(steepness * x),
    }
    name, drift = pick(rng, walls)
    sd, spread = between(rng, 0.4, 1.5), rng.choice([0, 0.5, 1.5])
    return Scalar(f"{name}, noise {sd:.2f}, first sd {spread}", drift, lambda x: sd, rng.normal(0, 0.5), spread, -14, 9)


def draw_saturation(rng):
    name, limiter = pick(rng, LIMITERS)
    gain, sd, place = between(rng, 2, 50), between(rng, 0.4, 1.2), rng.normal(0, 0.5)
    height = rng.choice([-1, 1]) * between(rng, 0.4, 1.5)
    words = f"{height:.2f} {name}({gain:.3g} (x - {place:.2f})), noise {sd:.2f}"
    return Scalar(words, lambda x: height * limiter(gain * (x - place)) - 0.7 * x, lambda x: sd, rng.normal())


def draw_uneven_noise(rng):
    name, peak = pick(rng, {name: PEAKS[name] for name in ("bell", "Lorentzian", "sech^2", "window")})
    factor, width, place = between(rng, 0.25, 3), between(rng, 0.05, 0.5), rng.normal(0, 0.5)
    words = f"noise times {factor:.2f} in a {name} of width {width:.2f} at {place:.2f}"
    return Scalar(words, lambda x: -x, lambda x: 0.8 * (1 + (factor - 1) * peak((x - place) / width)), rng.normal())


def draw_positive(rng):
    power, gain, sd = rng.choice([2, 4, 8]).item(), between(rng, 1, 3), between(rng, 0.2, 0.6)
    name, noise = pick(rng, {"sqrt(x)": np.sqrt, "x": lambda x: x, "1": lambda x: 1})
    words = f"0.3 + {gain:.2f} x^{power} / (1 + x^{power}) - x, noise {sd:.2f} {name}"
    return Scalar(
        words,
        lambda x: 0.3 + gain * x**power / (1 + x**power) - x,
        lambda x: sd * noise(x),
        between(rng, 0.5, 2),
        0,
        0,
        60,
    )


UNBOUNDED = [draw_bump, draw_washboard, draw_steep, draw_saturation, draw_uneven_noise]


def output_times(rng):
    return np.linspace(0, between(rng, 2, 12), OUTPUTS + 1)


def judged(words, model, starts, times, mean, variance):
    def error_of(paths):
        states, sd = paths.states[:, 1:], np.sqrt(variance[1:])
        errors = np.array([states.mean(axis=0) - mean[1:], states.std(axis=0) - sd])
        return np.abs(errors / sd).max() / LIMIT

    outcome = attempt("simulate", lambda: sde.simulate(model, starts, times, seed=1), error_of)
    return f"{words}, to t = {times[-1]:.3g}", [outcome]


def alone(scalar, rng):
    starts, times = scalar.starts(rng), output_times(rng)
    mean, variance = exact.scalar_moments(scalar.drift, scalar.noise, starts, times, scalar.cells())
    bounds = {"x": (0, np.inf)} if scalar.low == 0 else None
    model = sde.Model(
        lambda t, x, u, p: scalar.drift(x[0]), lambda t, x, u, p: scalar.noise(x[0]), states=["x"], bounds=bounds
    )
    return judged(scalar.words, model, starts[:, None], times, mean[:, None], variance[:, None])


def bump(rng):
    return alone(draw_bump(rng), rng)


def washboard(rng):
    return alone(draw_washboard(rng), rng)


def steep(rng):
    return alone(draw_steep(rng), rng)


def saturation(rng):
    return alone(draw_saturation(rng), rng)


def uneven_noise(rng):
    return alone(draw_uneven_noise(rng), rng)


def positive(rng):
    return alone(draw_positive(rng), rng)


def mixed(rng):
    """Two or three independent states, seen along turned axes."""
    count = rng.integers(2, 4).item()
    scalars = [rng.choice(UNBOUNDED)(rng) for _ in range(count)]
    turn, times = stats.ortho_group.rvs(count, random_state=rng), output_times(rng)
    starts = np.array([each.starts(rng) for each in scalars])
    moments = [exact.scalar_moments(each.drift, each.noise, x, times, each.cells()) for each, x in zip(scalars, starts)]
    mean, variance = np.transpose(moments, (1, 2, 0))
    model = sde.Model(
        lambda t, x, u, p: turn @ np.array([each.drift(z) for each, z in zip(scalars, turn.T @ x)]),
        lambda t, x, u, p: turn * np.array([each.noise(z) for each, z in zip(scalars, turn.T @ x)]),
        states=count,
    )
    words = "; ".join(each.words for each in scalars)
    return judged(words, model, (turn @ starts).T, times, mean @ turn.T, variance @ turn.T**2)


def lagged(rng):
    """A state without noise adds up a narrow function of a noisy one."""
    scalar = rng.choice([draw_steep, draw_saturation])(rng)
    name, peak = pick(rng, PEAKS)
    width, rate = between(rng, 0.05, 0.5), between(rng, 0.1, 3)
    place = scalar.mean + rng.normal(0, 0.2)
    starts, times = scalar.starts(rng), output_times(rng)

    def read(x):
        return peak((x - place) / width) + 0.1 * x

    mean, variance = exact.lagged_moments(scalar.drift, scalar.noise, read, rate, starts, times, scalar.cells())
    model = sde.Model(
        lambda t, x, u, p: [scalar.drift(x[0]), read(x[0]) - rate * x[1]],
        lambda t, x, u, p: [[scalar.noise(x[0])], [0]],
        states=2,
    )
    words = f"{scalar.words}; a lag of rate {rate:.2f} on a {name} of width {width:.2f} at {place:.2f}"
    return judged(words, model, np.column_stack([starts, 0 * starts]), times, mean, variance)


def langevin(rng):
    """A mass in a bowl with a narrow well or ridge keeps Boltzmann's law. Only its speed has noise."""
    depth, width = rng.choice([-1.5, 1]) * between(rng, 1, 3), between(rng, 0.04, 0.4)
    place, damping, times = rng.normal(0, 0.7), between(rng, 0.2, 3), output_times(rng)

    def well(x):
        return depth * np.exp(-(((x - place) / width) ** 2))

    axes = exact.centres(-6, 6, 3000), exact.centres(-6, 6, 300)
    starts, mean, variance = exact.boltzmann(lambda x, v: (x**2 + v**2) / 2 + well(x), axes, PATHS, rng)
    model = sde.Model(
        lambda t, x, u, p: [x[1], 2 * (x[0] - place) / width**2 * well(x[0]) - x[0] - damping * x[1]],
        lambda t, x, u, p: [[0], [np.sqrt(2 * damping)]],
        states=2,
    )
    words = f"a potential {depth:.2f} of width {width:.2f} at {place:.2f}, damping {damping:.2f}"
    return judged(words, model, starts, times, *np.tile([mean, variance], (len(times), 1, 1)).swapaxes(0, 1))


def spot(rng):
    """A swirling flow in the plane, with a small round well, keeps Boltzmann's law."""
    depth, width, swirl = between(rng, 3, 6), between(rng, 0.1, 0.4), rng.normal()
    place, times = rng.normal(0, 0.7, 2), output_times(rng)

    def well(x, y):
        return depth * np.exp(-((x - place[0]) ** 2 + (y - place[1]) ** 2) / width**2)

    def drift(t, x, u, p):
        slope = x + 2 * (x - place) / width**2 * well(*x)
        return np.array([[-1, swirl], [-swirl, -1]]) @ slope / 2

    axes = [exact.centres(-5.5, 5.5, 1100)] * 2
    starts, mean, variance = exact.boltzmann(lambda x, y: (x**2 + y**2) / 2 - well(x, y), axes, PATHS, rng)
    model = sde.Model(drift, lambda t, x, u, p: np.eye(2), states=2)
    words = f"a well of depth {depth:.2f} and width {width:.2f} at {place.round(2)}, swirl {swirl:.2f}"
    return judged(words, model, starts, times, *np.tile([mean, variance], (len(times), 1, 1)).swapaxes(0, 1))


FAMILIES = [bump, washboard, steep, saturation, uneven_noise, positive, mixed, lagged, langevin, spot]

"""Random fits of models whose exact likelihood is known, from guesses that are up to decades off.

A fit is right if the exact log-likelihood at its values is within 0.2 of the highest that SciPy finds, and each
standard error is within 20% of the exact one there. That may come from the observed or from the expected information,
because a peak on a kink has no curvature. So peaks that are equal by symmetry are all right.

A problem is drawn again unless its data determine each parameter to 25%, with no correlation above 0.995. Otherwise a
warning would be no false alarm.
"""

import functools
import warnings
from collections.abc import Callable
from typing import NamedTuple

import numpy as np
import pandas as pd

from itokit import filtering, sde

from . import fits_exact as exact
from .outcome import attempt

SHORTFALL, SE_RATIO = 0.2, 1.2


class Problem(NamedTuple):
    """`truth` has each free parameter's value, and by how many decades its guess may be off."""

    truth: dict
    moments: Callable
    times: np.ndarray
    drift: Callable
    prior: filtering.Prior
    states: int = 1
    noise: Callable | None = None
    reading: Callable = lambda t, x, u, p: x[0]
    inputs: np.ndarray | None = None
    known: dict | None = None


def between(random, low, high):
    return float(np.exp(random.uniform(np.log(low), np.log(high))))


def held_levels(random, rows):
    """Draw an input that steps at random, after short and long pauses."""
    pauses = np.ceil(np.exp(random.uniform(0, np.log(rows / 6), rows))).astype(int)
    return random.uniform(-1, 1, rows).repeat(pauses)[:rows]


def is_determined(law, truth):
    information = law.expected_information(truth)
    if not (np.isfinite(information).all() and np.linalg.eigvalsh(information)[0] > 1):
        return False
    cov = np.linalg.inv(information)
    sd = np.sqrt(np.diag(cov))
    return sd.max() < 0.25 and np.abs(np.tril(cov / np.outer(sd, sd), -1)).max() < 0.995


def error_of(law, readings, highest, result):
    values, se = (np.array(list(each.values())) for each in (result.params, result.se))
    if not (np.isfinite(se).all() and (values > 0).all()):
        return np.inf
    logs = np.log(values)
    if (shortfall := (highest - law.log_likelihood(logs, readings)) / SHORTFALL) > 1:
        return shortfall
    misses = [np.inf]
    for information in law.observed_information(logs, readings), law.expected_information(logs):
        if np.linalg.eigvalsh(information)[0] > 0:
            misses.append(np.abs(np.log(se / values / np.sqrt(np.diag(np.linalg.inv(information))))).max())
    return max(shortfall, min(misses) / np.log(SE_RATIO))


def family(draw):
    """Turn a function that draws a `Problem` into one that also solves and judges it."""

    @functools.wraps(draw)
    def solve(random):
        while True:
            problem = draw(random)
            law = exact.Law(problem.moments, tuple(problem.truth))
            values, decades = np.array(list(problem.truth.values())).T
            if is_determined(law, np.log(values)):
                break
        readings = law.draw(np.log(values), random)
        guess = dict(zip(law.names, values * 10 ** random.uniform(-decades, decades)))
        inputs = {} if problem.inputs is None else {"u": problem.inputs}
        params = guess | (problem.known or {})
        model = sde.Model(problem.drift, problem.noise, states=problem.states, inputs=list(inputs), params=params)
        sensor = filtering.Sensor("y", problem.reading, lambda t, x, u, p: p["sd"])
        log = pd.DataFrame({"y": readings, **inputs}, problem.times)

        def run():
            with warnings.catch_warnings(action="ignore"):
                filter = filtering.ExtendedKalmanFilter(model, [sensor], problem.prior)
                return filtering.fit(filter, log, dict.fromkeys(guess, (0, None)))

        def judge(result):
            return error_of(law, readings, law.highest(np.log(values), readings, random), result)

        words = ", ".join(f"{name} {value:.3g} from {guess[name]:.3g}" for name, value in zip(law.names, values))
        return f"{len(readings)} readings; {words}", [attempt("fit", run, judge)]

    return solve


@family
def absorption_after_a_lag(random):
    ka = between(random, 0.4, 4)
    times = np.geomspace(0.2, 24, random.integers(12, 40))

    def drift(t, x, u, p):
        absorbed = np.where(t > p["lag"], p["ka"] * x[1], 0)
        return [absorbed - p["ke"] * x[0], -absorbed]

    return Problem(
        {
            "ka": (ka, 1),
            "ke": (ka * between(random, 0.03, 0.4), 1),
            "lag": (between(random, 0.3, 3), 1),
            "sd": (between(random, 0.03, 0.3), 1),
        },
        lambda ka, ke, lag, sd: (10 * exact.chain(times - lag, ka, ke), sd**2),
        times,
        drift,
        filtering.Prior([0, 10], start=0),
        states=2,
    )


@family
def late_pulse_in_noise(random):
    times = np.arange(float(random.integers(60, 140)))
    width = between(random, 3, 30)

    def moments(gain, tau, lag, wander, sd):
        mean = gain * (exact.rise(times - lag, tau) - exact.rise(times - lag - width, tau))
        return mean, exact.stationary(wander**2 * np.exp(-times / tau), sd)

    return Problem(
        {
            "gain": (between(random, 1, 10), 1),
            "tau": (between(random, 2, 15), 1.5),
            "lag": (random.uniform(3, len(times) / 2), 1),
            "wander": (between(random, 0.05, 0.3), 1),
            "sd": (between(random, 0.03, 0.2), 1),
        },
        moments,
        times,
        lambda t, x, u, p: (np.where((t > p["lag"]) & (t < p["lag"] + p["width"]), p["gain"], 0) - x[0]) / p["tau"],
        filtering.Prior(0, sd=lambda p: p["wander"]),
        noise=lambda t, x, u, p: p["wander"] * np.sqrt(2 / p["tau"]),
        known={"width": width},
    )


@family
def cell_with_rc_pairs(random):
    pairs = range(1, random.integers(2, 5))
    gap = between(random, 0.1, 10)
    current = 5 * held_levels(random, int(between(random, 300, 3000)))
    truth = {"R0": (between(random, 0.005, 0.05), 1), "sd": (between(random, 2e-4, 2e-3), 1.5)}
    tau = gap * between(random, 0.3, 2)
    for pair in pairs:
        tau *= between(random, 4, 15)
        resistance = between(random, 0.005, 0.05)
        truth |= {f"R{pair}": (resistance, 1), f"C{pair}": (tau / resistance, 4)}

    def moments(R0, sd, **p):
        drops = (p[f"R{pair}"] * exact.lagged(current, gap, p[f"R{pair}"] * p[f"C{pair}"]) for pair in pairs)
        return 3.7 - R0 * current - sum(drops), sd**2

    return Problem(
        truth,
        moments,
        gap * np.arange(len(current)),
        lambda t, x, u, p: [(u[0] - x[pair - 1] / p[f"R{pair}"]) / p[f"C{pair}"] for pair in pairs],
        filtering.Prior(np.zeros(len(pairs))),
        states=len(pairs),
        reading=lambda t, x, u, p: 3.7 - p["R0"] * u[0] - sum(x),
        inputs=current,
    )


@family
def periodic_forcing(random):
    # Uneven times have no aliases.
    times = np.sort(random.uniform(0, 100, random.integers(80, 300)))
    w = 2 * np.pi * between(random, 2, 25) / 100
    phase = random.uniform(0, 2 * np.pi)
    return Problem(
        {
            "w": (w, 0.5),
            "gain": (between(random, 0.5, 5), 1),
            "tau": (between(random, 0.3, 3) / w, 1),
            "sd": (between(random, 0.03, 0.5), 1),
        },
        lambda w, gain, tau, sd: (gain * exact.driven(times, tau, w, phase), sd**2),
        times,
        lambda t, x, u, p: (p["gain"] * np.sin(p["w"] * t + p["phase"]) - x[0]) / p["tau"],
        filtering.Prior(0, start=0),
        known={"phase": phase},
    )


def oscillator(t, x, u, p):
    return [x[1], -(p["w"] ** 2) * x[0] - 2 * p["zeta"] * p["w"] * x[1]]


@family
def ringing_down(random):
    w = between(random, 0.1, 1000)
    times = np.sort(random.uniform(0, 2 * np.pi * between(random, 3, 30) / w, random.integers(80, 400)))
    return Problem(
        {
            "w": (w, 1),
            "zeta": (between(random, 0.005, 0.2), 1),
            "first": (between(random, 0.5, 5), 1),
            "sd": (between(random, 0.02, 0.3), 1),
        },
        lambda w, zeta, first, sd: (first * exact.ringing(times, w, zeta), sd**2),
        times,
        oscillator,
        filtering.Prior(lambda p: [p["first"], 0], start=0),
        states=2,
    )


@family
def oscillator_in_noise(random):
    w = between(random, 0.1, 100)
    times = np.arange(random.integers(120, 200)) * between(random, 0.4, 1.2) / w
    size = between(random, 0.01, 100)
    return Problem(
        {
            "w": (w, 0.7),
            "zeta": (between(random, 0.1, 0.7), 1),
            "size": (size, 2),
            "sd": (size * between(random, 0.1, 0.5), 2),
        },
        lambda w, zeta, size, sd: (0 * times, exact.stationary(size**2 * exact.ringing(times, w, zeta), sd)),
        times,
        oscillator,
        filtering.Prior([0, 0], sd=lambda p: [p["size"], p["size"] * p["w"]]),
        states=2,
        noise=lambda t, x, u, p: [[0], [2 * p["size"] * np.sqrt(p["zeta"] * p["w"] ** 3)]],
    )


@family
def noise_levels(random):
    gap = between(random, 0.01, 100)
    rows = random.integers(120, 200)
    times = gap * np.arange(rows)
    push = held_levels(random, rows)
    wander = between(random, 1e-3, 1e3)

    def moments(gain, tau, wander, sd):
        return gain * exact.lagged(push, gap, tau), exact.stationary(wander**2 * np.exp(-times / tau), sd)

    return Problem(
        {
            "gain": (wander * between(random, 2, 30), 2),
            "tau": (gap * between(random, 2, 20), 3),
            "wander": (wander, 3),
            "sd": (wander * between(random, 0.3, 2), 3),
        },
        moments,
        times,
        lambda t, x, u, p: (p["gain"] * u[0] - x[0]) / p["tau"],
        filtering.Prior(0, sd=lambda p: p["wander"]),
        noise=lambda t, x, u, p: p["wander"] * np.sqrt(2 / p["tau"]),
        inputs=push,
    )


@family
def saturated_actuator(random):
    push = held_levels(random, int(between(random, 150, 1500)))
    hard = random.random() < 0.5

    def limited(u, limit):
        return np.minimum(np.maximum(u, -limit), limit) if hard else limit * np.tanh(u / limit)

    return Problem(
        {
            "gain": (between(random, 1, 10), 1.5),
            "limit": (random.uniform(0.2, 0.8), 1.5),
            "tau": (between(random, 1, 20), 2),
            "sd": (between(random, 0.02, 0.3), 1.5),
        },
        lambda gain, limit, tau, sd: (gain * exact.lagged(limited(push, limit), 1, tau), sd**2),
        np.arange(float(len(push))),
        lambda t, x, u, p: (p["gain"] * limited(u[0], p["limit"]) - x[0]) / p["tau"],
        filtering.Prior(0),
        inputs=push,
    )


@family
def switch_at_a_level(random):
    tau = between(random, 1, 100)
    times = np.linspace(0, tau * random.uniform(3, 6), random.integers(30, 200))
    level = random.uniform(3, 8)
    above = random.uniform(level + 0.5, 9) if random.random() < 0.5 else random.uniform(13, 30)
    return Problem(
        {"tau": (tau, 1), "level": (level, 0.7), "above": (above, 0.5), "sd": (between(random, 0.02, 0.2), 1)},
        lambda tau, level, above, sd: (exact.two_regimes(times, tau, level, 10, above), sd**2),
        times,
        lambda t, x, u, p: (np.where(x[0] > p["level"], p["above"], 10) - x[0]) / p["tau"],
        filtering.Prior(0),
    )


@family
def steep_decay(random):
    times = np.geomspace(0.01, 100, random.integers(20, 100))

    def moments(rate, excess, first, sd):
        return (first**-excess + excess * rate * times) ** (-1 / excess), sd**2

    return Problem(
        {
            "rate": (between(random, 0.05, 5), 2),
            "excess": (random.uniform(1, 5), 0.4),
            "first": (between(random, 1, 3), 0.5),
            "sd": (between(random, 0.005, 0.05), 1.5),
        },
        moments,
        times,
        lambda t, x, u, p: -p["rate"] * x[0] * abs(x[0]) ** p["excess"],
        filtering.Prior(lambda p: p["first"], start=0),
    )


@family
def saturated_elimination(random):
    most = between(random, 0.01, 100)
    half = between(random, 0.5, 5)
    times = np.linspace(0, (10 + 4 * half) / most, random.integers(20, 100))
    return Problem(
        {"most": (most, 2), "half": (half, 2), "first": (10, 0.5), "sd": (between(random, 0.02, 0.2), 1.5)},
        lambda most, half, first, sd: (exact.michaelis_menten(times, first, most, half), sd**2),
        times,
        lambda t, x, u, p: -p["most"] * x[0] / (p["half"] + abs(x[0])),
        filtering.Prior(lambda p: p["first"]),
    )


@family
def three_compartments(random):
    rates = between(random, 0.01, 10) * random.permutation(np.cumprod([1, *random.uniform(2.5, 8, 2)]))
    times = np.geomspace(0.2 / rates.max(), 4 / rates.min(), random.integers(20, 80))
    return Problem(
        {**{name: (rate, 2) for name, rate in zip("abc", rates)}, "sd": (between(random, 0.003, 0.05), 1.5)},
        lambda a, b, c, sd: (10 * exact.chain(times, a, b, c), sd**2),
        times,
        lambda t, x, u, p: [p["b"] * x[1] - p["c"] * x[0], p["a"] * x[2] - p["b"] * x[1], -p["a"] * x[2]],
        filtering.Prior([0, 0, 10], start=0),
        states=3,
    )


FAMILIES = [
    absorption_after_a_lag,
    late_pulse_in_noise,
    cell_with_rc_pairs,
    periodic_forcing,
    ringing_down,
    oscillator_in_noise,
    noise_levels,
    saturated_actuator,
    switch_at_a_level,
    steep_decay,
    saturated_elimination,
    three_compartments,
]

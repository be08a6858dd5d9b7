"""The least cost of a control problem with held inputs, and the cost of any policy. Nothing here comes from itokit."""

import itertools
from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from scipy import sparse
from scipy.integrate import solve_ivp

# By the number of states: the grid's points along each, the inputs to try, and the steps in a period.
_GRIDS = {1: (601, 61, 16), 2: (91, 21, 4)}
_STEP = 0.01  # of simulations


class Plant(NamedTuple):
    """``dx = drift(x, u) dt + sum(column dW for column in noise(x, u))``, from a Gaussian with independent entries.

    The functions take and give sequences, whose entries may be arrays. `bounds` has a pair for each input.
    """

    drift: Callable
    noise: Callable
    running: Callable
    terminal: Callable
    bounds: list
    mean: list
    sd: list
    period: float
    periods: int


class Optimum(NamedTuple):
    """The least expected cost, and the `policy(period, x)` that has it."""

    cost: float
    policy: Callable


def _stacked(values, x):
    return np.array([value + 0 * x[0] for value in values])


def _step(plant, x, u, h, normals):
    """Platen's explicit step of weak order 2 (Kloeden and Platen, 15.1.1), with the terms of each noise by itself."""

    def drift(x):
        return _stacked(plant.drift(x, u), x)

    def noise(x):
        return [_stacked(column, x) for column in plant.noise(x, u)]

    slope, columns = drift(x), noise(x)
    ahead = x + h * slope
    kick = sum(np.sqrt(h) * z * column for z, column in zip(normals, columns))
    end = x + h / 2 * (slope + drift(ahead + kick))
    for index, (z, column) in enumerate(zip(normals, columns)):
        above, below = (noise(ahead + sign * np.sqrt(h) * column)[index] for sign in (1, -1))
        end += np.sqrt(h) / 4 * ((above + below + 2 * column) * z + (above - below) * (z * z - 1))
    return end


def simulated_costs(plant, policy, paths, seed=0):
    """Return each path's cost under `policy(period, x)`. Policies with one seed meet the same noise."""
    random = np.random.default_rng(seed)
    x = np.c_[plant.mean] + np.c_[plant.sd] * random.standard_normal((len(plant.mean), paths))
    steps = int(np.ceil(plant.period / _STEP))
    h = plant.period / steps
    costs = np.zeros(paths)
    for period in range(plant.periods):
        u = np.clip(policy(period, x), *np.transpose(plant.bounds)[..., None])
        costs += h / 2 * plant.running(x, u)
        for step in range(steps):
            x = _step(plant, x, u, h, random.standard_normal((len(plant.noise(x, u)), paths)))
            costs += (h if step < steps - 1 else h / 2) * plant.running(x, u)
    return np.nan_to_num(costs + plant.terminal(x), nan=np.inf)


def _interpolation(x, box, points):
    """Return the matrix that takes values on the grid to (state, place) places, by cubics. Its edge holds beyond it."""
    nodes, weights = np.zeros((x.shape[1], 1), dtype=np.int32), np.ones((x.shape[1], 1))
    for values, (low, high) in zip(x, box):
        place = np.clip((values - low) / (high - low), 0, 1) * (points - 1)
        first = np.clip(place.astype(np.int32) - 1, 0, points - 4)
        s = place - first
        cubic = [
            (1 - s) * (s - 2) * (s - 3),
            3 * s * (s - 2) * (s - 3),
            3 * s * (1 - s) * (s - 3),
            s * (s - 1) * (s - 2),
        ]
        near = first[:, None] + np.arange(4, dtype=np.int32)
        nodes = (nodes[:, :, None] * points + near[:, None]).reshape(len(s), -1)
        weights = (weights[:, :, None] * np.transpose(cubic)[:, None] / 6).reshape(len(s), -1)
    rows = np.arange(len(nodes) + 1) * nodes.shape[1]
    return sparse.csr_array((weights.ravel(), nodes.ravel(), rows), shape=(len(nodes), points ** len(x)))


def _quadrature(count, order):
    """Yield the weights and the points of Gauss's rule for so many standard normals."""
    points, weights = np.polynomial.hermite_e.hermegauss(order)
    for chosen in map(list, itertools.product(range(order), repeat=count)):
        yield np.prod(weights[chosen] / weights.sum()), points[chosen]


def _least(totals, inputs):
    """Return the least of (input, place) totals and its input, by a parabola through the best and its neighbours."""
    best = totals.argmin(axis=0)
    middle = np.clip(best, 1, len(inputs) - 2)
    left, centre, right = (totals[middle + side, np.arange(len(best))] for side in (-1, 0, 1))
    slope, bend = (right - left) / 2, left + right - 2 * centre
    shift = np.where(bend > 0, np.clip(-slope / np.where(bend > 0, bend, 1), -1, 1), best - middle)
    return centre + slope * shift + bend / 2 * shift**2, inputs[middle] + shift * (inputs[1] - inputs[0])


def by_grid(plant, box, refinement=1):
    """Solve Bellman's equation for one input and one or two states, on a grid over a (state, 2) box."""
    states = len(box)
    points, choices, steps = (round(refinement * size) for size in _GRIDS[states])
    h = plant.period / steps
    x = np.reshape(np.meshgrid(*(np.linspace(*ends, points) for ends in box), indexing="ij"), (states, -1))
    inputs = np.linspace(*plant.bounds[0], choices)
    rule = list(_quadrature(len(plant.noise(x, [0])), 3))
    moves = [sum(w * _interpolation(_step(plant, x, [u], h, z), box, points) for w, z in rule) for u in inputs]
    halves = [h / 2 * plant.running(x, [u]) for u in inputs]
    value, tables = plant.terminal(x) + 0 * x[0], []
    for _ in range(plant.periods):
        totals = np.tile(value, (choices, 1))
        for _ in range(steps):
            totals = np.array([half + move @ (total + half) for move, half, total in zip(moves, halves, totals)])
        value = _least(totals, inputs)[0]
        tables.insert(0, np.ascontiguousarray(totals.T))

    def policy(period, x):
        """The best input can jump from place to place, so it is each input's cost that is interpolated."""
        return _least((_interpolation(np.nan_to_num(x), box, points) @ tables[period]).T, inputs)[1][None]

    weights, normals = map(np.array, zip(*_quadrature(states, 21)))
    starts = np.c_[plant.mean] + np.c_[plant.sd] * normals.T
    return Optimum(float(weights @ (_interpolation(starts, box, points) @ value)), policy)


def by_riccati(plant):
    """Solve a problem with a linear drift and noises, no bounds, and costs that are quadratic forms.

    The cost to go is a form in z = (x, 1, u), whose matrices are read off the plant's functions.
    """
    states = len(plant.mean)
    size = states + 1 + len(plant.bounds)
    basis = np.eye(size)

    def linear(function):
        columns = _stacked(function(basis[:states], basis[states + 1 :]), basis)
        columns[:, np.arange(size) != states] -= columns[:, [states]]
        return np.vstack([columns, np.zeros((size - states, size))])

    def quadratic(function):
        def at(z):
            return function(z[:states], z[states + 1 :])

        return np.array([[at(a + b) - at(a - b) for a in basis] for b in basis]) / 4

    drift, running = linear(plant.drift), quadratic(plant.running)
    count = len(plant.noise(basis[:states], basis[states + 1 :]))
    noises = [linear(lambda x, u, index=index: plant.noise(x, u)[index]) for index in range(count)]

    def rate(_, flat):
        form = flat.reshape(size, size)
        return (drift.T @ form + form @ drift + sum(b.T @ form @ b for b in noises) + running).ravel()

    form, gains, seen = quadratic(lambda x, u: plant.terminal(x)), [], states + 1
    for _ in range(plant.periods):
        form = solve_ivp(rate, (0, plant.period), form.ravel(), rtol=1e-10, atol=1e-12).y[:, -1].reshape(size, size)
        gains.insert(0, -np.linalg.solve(form[seen:, seen:], form[seen:, :seen]))
        closed = np.vstack([basis[:seen], gains[0] @ basis[:seen]])
        form = closed.T @ form @ closed
    first = np.append(plant.mean, 1)
    cost = first @ form[:seen, :seen] @ first + np.diag(form)[:states] @ np.square(plant.sd)
    return Optimum(float(cost), lambda period, x: gains[period][:, :-1] @ x + gains[period][:, -1:])


def side_by_side(first, second, turn):
    """Join two pairs of a plant and its optimum, with one clock, in the states ``turn @ x``. The least costs add up.

    `turn` is orthogonal, and all states must have the same initial sd.
    """
    (one, ours), (other, theirs) = first, second
    states, inputs = len(one.mean), len(one.bounds)

    def times(matrix, vector):
        return [sum(entry * value for entry, value in zip(row, vector)) for row in matrix]

    def parts(y, u=()):
        x = times(turn.T, y)
        return (x[:states], u[:inputs]), (x[states:], u[inputs:])

    def drift(y, u):
        a, b = parts(y, u)
        return times(turn, [*one.drift(*a), *other.drift(*b)])

    def noise(y, u):
        a, b = parts(y, u)
        own = [times(turn[:, :states], column) for column in one.noise(*a)]
        return own + [times(turn[:, states:], column) for column in other.noise(*b)]

    def running(y, u):
        a, b = parts(y, u)
        return one.running(*a) + other.running(*b)

    def terminal(y):
        (a, _), (b, _) = parts(y)
        return one.terminal(a) + other.terminal(b)

    def policy(period, y):
        (a, _), (b, _) = parts(y)
        return np.vstack([ours.policy(period, np.array(a)), theirs.policy(period, np.array(b))])

    mean = times(turn, [*one.mean, *other.mean])
    joined = one._replace(drift=drift, noise=noise, running=running, terminal=terminal, mean=mean)
    joined = joined._replace(bounds=one.bounds + other.bounds, sd=one.sd + other.sd)
    return joined, Optimum(ours.cost + theirs.cost, policy)

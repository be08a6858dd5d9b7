"""The least costs against which the designers are tested, by methods that share nothing with them.

Only the formulas of the four plants come through itokit, from their files.
"""

import casadi as ca
import numpy as np
from common import ROOT, report, study
from scipy import sparse
from scipy.integrate import solve_ivp

from itokit import files
from itokit.sde.model import bounds_of, parameter_values, trace_vector

# The oscillator of lq_multiplicative.toml and lqg.toml, with its held input as a third state, and its running cost.
DRIFT, WEIGHTS, HORIZON = np.array([[0, 1, 0], [-1, -0.2, 1], [0, 0, 0]]), np.diag([1, 1, 0.1]), 2


def carried(rate, matrix, period):
    """Solve a matrix equation over one period."""
    flat = solve_ivp(
        lambda t, y: rate(y.reshape(matrix.shape)).ravel(), (0, period), matrix.ravel(), rtol=1e-12, atol=1e-14
    )
    return flat.y[:, -1].reshape(matrix.shape)


def riccati(period, gains=(), additive=0):
    """Return the first cost to go z' S z for z = (x, v, 1), and each period's price of an error in x and v."""
    drift, weights = np.insert(np.insert(DRIFT, 2, 0, 0), 2, 0, 1), np.insert(np.insert(WEIGHTS, 2, 0, 0), 2, 0, 1)
    noises = [np.pad(np.insert(gain, 2, 0, 1), ((0, 2), (0, 0))) for gain in gains] + [np.zeros((4, 4))]
    noises[-1][1, 2] = additive
    cost, prices = np.diag([1.0, 1, 0]), []
    for _ in range(round(HORIZON / period)):
        held = carried(
            lambda s: drift.T @ s + s @ drift + sum(b.T @ s @ b for b in noises) + weights, np.pad(cost, (0, 1)), period
        )
        gained = np.outer(held[:3, 3], held[3, :3]) / held[3, 3]
        cost, prices = held[:3, :3] - gained, [gained[:2, :2], *prices]
    return cost, prices


def lq_multiplicative():
    cost, _ = riccati(0.05, gains=[[[0.3, 0, 0], [0, -0.2, 0.6]], [[0, 0.2, 0.3], [0.4, 0, 0]]])
    return cost[0, 0] + cost[2, 2]


def lqg(sensor_sd):
    """By the separation theorem, the cost is that with the state known, plus the price of the filter's errors."""
    (cost, prices), cov, drift = riccati(0.1, additive=0.5), 0.25 * np.eye(2), DRIFT[:2, :2]
    total = cost[0, 0] + cost[2, 2] + np.trace(cost[:2, :2] @ cov)
    for price in prices if sensor_sd else ():
        cov = cov - np.outer(cov[0], cov[0]) / (cov[0, 0] + sensor_sd**2)
        total += np.trace(price @ cov)
        cov = carried(lambda p: drift @ p + p @ drift.T + np.diag([0, 0.25]), cov, 0.1)
    return total


def on_a_grid(drift, sd, running, terminal, most, start, period=0.05):
    """Solve Kolmogorov's backward equation for each held input, and take the least. Two grids cancel their error."""

    def value(points, substeps):
        (x, dx), inputs = np.linspace(-3, 3, points, retstep=True), np.linspace(-most, most, 241)[:, None]
        h, cost = period / substeps, terminal(x)
        speed, spread = h * drift(x[1:-1], inputs) / (2 * dx), h * sd**2 / (2 * dx**2)
        # One explicit step for all inputs at once. No path gets to the ends, which copy their neighbours.
        left, right = (np.broadcast_to(spread + side * speed, (len(inputs), points - 2)).ravel() for side in (-1, 1))
        first = np.tile(np.arange(points - 2) == 0, len(inputs))
        last = np.roll(first, -1)
        own = 1 - 2 * spread + left * first + right * last
        step = sparse.diags([(left * ~first)[1:], own, (right * ~last)[:-1]], [-1, 0, 1])
        paid = np.broadcast_to(h * running(x[1:-1], inputs), (len(inputs), points - 2)).ravel()
        x, cost = x[1:-1], cost[1:-1]
        for _ in range(round(HORIZON / period)):
            each = np.tile(cost, len(inputs))
            for _ in range(substeps):
                each = step @ each + paid
            cost = each.reshape(len(inputs), -1).min(axis=0)
        return np.interp(start, x, cost)

    return (4 * value(301, 200) - value(151, 50)) / 3


def period_of(plant, period, substeps=4):
    """Return the function from a state, and the inputs at both ends of a period, to the next state and the cost."""
    model, h = plant.model, period / substeps
    running, p = trace_vector(model, "the running cost", plant.cost.running), ca.SX(parameter_values(model))
    x, first, last = ca.SX.sym("x", len(model.states)), *(ca.SX.sym("u", len(model.inputs)) for _ in range(2))

    def rates(z, steps):
        point = ca.SX(0), z[:-1], first + (last - first) * ca.DM(model.dynamics.degrees) * steps / substeps, p
        return ca.vertcat(model.dynamics.drift.symbolic(*point), running.symbolic(*point))

    z = ca.vertcat(x, 0)
    for step in range(substeps):
        k1 = rates(z, step)
        k2 = rates(z + h / 2 * k1, step + 0.5)
        k3 = rates(z + h / 2 * k2, step + 0.5)
        z = z + h / 6 * (k1 + 2 * k2 + 2 * k3 + rates(z + h * k3, step + 1))
    limits = ca.SX(0, 1)
    if plant.cost.constraints:
        limits = trace_vector(model, "the constraints", plant.cost.constraints, None).symbolic(
            ca.SX(0), z[:-1], last, p
        )
    return ca.Function("period", [x, first, last], [z[:-1], z[-1], limits])


def without_noise(name, period, start, guesses):
    """Return IPOPT's least cost from several guesses, each a function from the time to the states."""
    plant, problem = study(name), ca.Opti()
    model, times = plant.model, np.arange(round(plant.cost.horizon / period) + 1) * period
    x, u = problem.variable(len(model.states), len(times)), problem.variable(len(model.inputs), len(times))
    reached, costs, limits = period_of(plant, period).map(len(times) - 1)(x[:, :-1], u[:, :-1], u[:, 1:])
    problem.minimize(ca.sum2(costs))
    problem.subject_to([x[:, 0] == start, x[:, 1:] == reached, *([ca.vec(limits) <= 0] if limits.numel() else [])])
    for rows, names in ((x, model.states), (u, model.inputs)):
        for row, (lower, upper) in enumerate(bounds_of(model, names).T):
            problem.subject_to(problem.bounded(max(lower, -1e9), rows[row, :], min(upper, 1e9)))
    for known in model.known:
        forecast = files.read_log(ROOT / "data" / "forecast_simulated.csv")[known]
        row = model.inputs.index(known)
        held = forecast.reindex(times, method="ffill").to_numpy()
        values = np.interp(times, forecast.index, forecast) if model.dynamics.degrees[row] else held
        problem.subject_to(u[row, :] == values[None])
    problem.solver("ipopt", {"print_time": False}, {"print_level": 0, "sb": "yes", "tol": 1e-8})
    problem.set_initial(
        u, np.tile(np.clip(bounds_of(model, model.inputs), -1e9, 1e9).mean(axis=0)[:, None], len(times))
    )
    found = []
    for guess in guesses:
        problem.set_initial(x, np.array([guess(t) for t in times]).T)
        found.append(problem.solve().value(problem.f))
    return min(found)


def swing(turn, back):
    """A guess that first swings back, and is upright after two seconds."""
    return lambda t: [0, 0, np.pi + turn * np.interp(t, [0, 0.5, 2], [0, -back, np.pi]), 0]


def swerve(side):
    return lambda t: [8 * t, side * np.exp(-((t - 2.5) ** 2)), 0, 8, 0]


# Each figure that the tests and the manual state, and how it is found.
OPTIMA = {
    "lq_multiplicative": (1.897857, lq_multiplicative),
    "lqg, from the state": (1.907595, lambda: lqg(0)),
    "lqg, from the sensor": (2.416100, lambda: lqg(0.2)),
    "double_well": (
        1.5459,
        lambda: on_a_grid(lambda x, u: x - x**3 + u, 0.8, lambda x, u: u**2 / 2, lambda x: 2 * (x - 1) ** 2, 6, -1),
    ),
    "bounded": (0.5638, lambda: on_a_grid(lambda x, u: u, 0.5, lambda x, u: x**2, np.square, 1, 1)),
    "cartpole": (
        22.955,
        lambda: without_noise("cartpole", 0.05, [0, 0, np.pi, 0], [swing(1, 0), swing(1, 0.7), swing(1, 1.5)]),
    ),
    "quadrotor": (16.337, lambda: without_noise("quadrotor", 0.02, [0] * 12, [lambda t: [0] * 12])),
    "bicycle": (4.355, lambda: without_noise("bicycle", 0.1, [0, 0, 0, 8, 0], [swerve(-2), swerve(3)])),
    "building": (3.4627, lambda: without_noise("building", 1800, [18, 19], [lambda t: [18, 19]])),
}


def run():
    for name, (stated, find) in OPTIMA.items():
        found = find()
        report(f"{name}: {found:.7g}, off the stated {stated} by", abs(found / stated - 1), most=2e-4)

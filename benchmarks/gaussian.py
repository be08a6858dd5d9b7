"""The extended filter on a chain of pendulums against a jitted JAX scan, and on a linear chain against statsmodels."""

import numpy as np
from common import best_times, in_new_process, report
from scipy.linalg import expm

from itokit import filtering, sde

PERIOD, SENSOR_SD, NOISE, ROWS = 0.02, 0.05, 0.3, 2000


def chain_drift(xp, x, bend, spring=2.0):
    """Angles, and then their rates. Springs join neighbours."""
    angles, rates = x[: len(x) // 2], x[len(x) // 2 :]
    beside = xp.concatenate([angles[:1], angles[:-1]]) + xp.concatenate([angles[1:], angles[-1:]])
    return xp.concatenate([rates, -9.81 * bend(angles) - 0.2 * rates + spring * (beside - 2 * angles)])


def chain(states, bend=np.sin):
    """Return the model, a sensor on each angle, and the prior."""
    loadings = np.eye(states)[:, states // 2 :]
    model = sde.Model(
        lambda t, x, u, p: chain_drift(np, x, bend, p["spring"]),
        lambda t, x, u, p: p["noise"] * loadings,
        states=states,
        params={"spring": 2.0, "noise": NOISE},
    )
    sensors = [filtering.Sensor(f"y{i}", lambda t, x, u, p, i=i: x[i], SENSOR_SD) for i in range(states // 2)]
    return model, sensors, filtering.Prior(np.repeat([1.0, 0], states // 2), sd=0.1)


def simulated(parts, rows=ROWS):
    return filtering.simulate_log(*parts, PERIOD * np.arange(rows), seed=1)


def jax_filter(states):
    """One Runge-Kutta step a row, its Jacobian by forward mode, and the plain covariance update."""
    import jax
    import jax.numpy as jnp

    jax.config.update("jax_enable_x64", True)
    half, h = states // 2, PERIOD
    source = np.diag(np.repeat([0, NOISE**2], half))

    def step(x):
        k1 = chain_drift(jnp, x, jnp.sin)
        k2 = chain_drift(jnp, x + h / 2 * k1, jnp.sin)
        k3 = chain_drift(jnp, x + h / 2 * k2, jnp.sin)
        moved = x + h / 6 * (k1 + 2 * k2 + 2 * k3 + chain_drift(jnp, x + h * k3, jnp.sin))
        return moved, moved

    def row(belief, y):
        mean, cov = belief
        factor = jnp.linalg.cholesky(cov[:half, :half] + SENSOR_SD**2 * jnp.eye(half))
        solved = jax.scipy.linalg.solve_triangular(factor, jnp.column_stack([cov[:half], y - mean[:half]]), lower=True)
        gain, whitened = solved[:, :-1], solved[:, -1]
        mean, cov = mean + whitened @ gain, cov - gain.T @ gain
        log_likelihood = -whitened @ whitened / 2 - jnp.log(jnp.diag(factor) * (2 * np.pi) ** 0.5).sum()
        transition, ahead = jax.jacfwd(step, has_aux=True)(mean)
        carried = transition @ (cov + h / 2 * source) @ transition.T + h / 2 * source
        return (ahead, carried), (mean, cov, log_likelihood)

    start = jnp.array(np.repeat([1.0, 0], half)), 0.01 * jnp.eye(states)
    scan = jax.jit(lambda readings: jax.lax.scan(row, start, readings)[1])
    return lambda readings: float(jax.block_until_ready(scan(readings))[2].sum())


def statsmodels_filter(states, readings):
    """The exact discrete model. statsmodels stops updating the covariance once that has settled."""
    from statsmodels.tsa.statespace.kalman_filter import KalmanFilter

    half, a = states // 2, np.column_stack([chain_drift(np, unit, lambda x: x) for unit in np.eye(states)])
    blocks = expm(np.block([[-a, np.diag(np.repeat([0, NOISE**2], half))], [0 * a, a.T]]) * PERIOD)
    transition = blocks[states:, states:].T
    filter = KalmanFilter(half, states, design=np.eye(half, states), obs_cov=SENSOR_SD**2 * np.eye(half))
    filter["transition"], filter["selection"] = transition, np.eye(states)
    filter["state_cov"] = transition @ blocks[:states, states:]
    filter.bind(readings.copy())
    filter.initialize_known(np.repeat([1.0, 0], half), 0.01 * np.eye(states))
    return lambda: filter.filter().llf


def readings_of(log, sensors):
    return np.ascontiguousarray(log[[sensor.name for sensor in sensors]])


def short_log():
    import pandas

    return pandas.DataFrame({f"y{i}": [1.0] * 5 for i in range(20)}, PERIOD * np.arange(5))


def first_call(job):
    """Return the seconds from a model of 40 states to the end of a job on a short log, in a new process."""
    setup = "from gaussian import *\nlog = short_log()"
    filter = "filtering.ExtendedKalmanFilter(*chain(40))"
    return in_new_process(f"{setup}\nstart = time.time()\n{job.format(filter)}\nprint(time.time() - start)")[0]


def run():
    for states, least in ((4, 1.5), (16, 1.5), (40, 1)):
        parts, scan = chain(states), jax_filter(states)
        log = simulated(parts)
        readings = readings_of(log, parts[1])
        filters = [filtering.ExtendedKalmanFilter(*parts, step=step) for step in (PERIOD, None)]
        jobs = [lambda s=scan, y=readings: s(y), *(lambda f=f, log=log: f.run(log).log_likelihood for f in filters)]
        peer, *ours = best_times(*jobs, repeats=9) / ROWS * 1e6
        # With one step a row it is the peer's filter. The default also checks each step's error, at order 5.
        for label, time, target in zip(("one step a row", "default steps"), ours, (least, None)):
            report(f"{states} states, {label}: {time:.1f} us a row, against JAX's {peer:.1f}", peer / time, "x", target)
        report(f"their log-likelihood is {jobs[0]():.1f}, and ours", jobs[2]())
    parts = chain(16, lambda angles: angles)
    log, filter = simulated(parts), filtering.ExtendedKalmanFilter(*parts)
    jobs = statsmodels_filter(16, readings_of(log, parts[1])), lambda: filter.run(log).log_likelihood
    peer, ours = best_times(*jobs, repeats=9) / ROWS * 1e6
    report(f"16 linear states: {ours:.1f} us a row, against statsmodels' {peer:.1f}", peer / ours, "x", 1)
    report("the log-likelihoods differ by", abs(jobs[0]() - jobs[1]()))
    report("40 states: ready in", first_call("{}.run(log)"), "s", most=3)
    report("40 states: fit is ready in", first_call("filtering.fit({}, log, ['spring'], iterations=0)"), "s", most=10)

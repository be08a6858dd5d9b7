"""Stiff models at equal error: the exponential scheme, against explicit fixed steps and diffrax's implicit solvers."""

import time
import timeit

import diffrax
import jax
import jax.numpy as jnp
import numpy as np
import optimistix
from common import report
from scipy.integrate import solve_ivp

from itokit import sde

jax.config.update("jax_enable_x64", True)


class Motor:
    """The error is the largest in any state's mean or sd at the end, as a share of that sd."""

    name, x0, until, target = "motor", [0.0, 0.0, 0.0], 30.0, 0.05
    noise = np.array([[3.0, 0], [0, 1], [0, 0]])
    paths, peer_paths = 16_000, 256
    steps = 1 / np.array([600, 700, 1000, 1400, 2000, 3000, 4000, 6000])

    @staticmethod
    def drift(x):
        return [1000 * (12 - x[0] - 0.05 * x[1]), 50 * x[0] - x[1], (2 * x[0] ** 2 - x[2]) / 10]

    def __init__(self):
        """The mean and covariance, from their own equations. Only the temperature's sd needs a linearisation."""

        def rates(t, z):
            mean, cov = z[:3], z[3:].reshape(3, 3)
            slopes = np.array([[-1000, -50, 0], [50, -1, 0], [0.4 * mean[0], 0, -0.1]])
            spreading = slopes @ cov + cov @ slopes.T + self.noise @ self.noise.T
            return [*(self.drift(mean) + np.array([0, 0, 0.2 * cov[0, 0]])), *spreading.ravel()]

        z = solve_ivp(rates, [0, self.until], np.zeros(12), "Radau", rtol=1e-10, atol=1e-12).y[:, -1]
        self.mean, self.sd = z[:3], np.sqrt(z[3::4])

    def peers(self):
        newton = optimistix.Newton(1e-6, 1e-6)
        for solver, steps in ((diffrax.ImplicitEuler, (2e-3, 5e-4)), (diffrax.Kvaerno3, (2e-3,))):
            yield ((f"{solver.__name__} at step {h}", by_diffrax(self, solver(root_finder=newton), h)) for h in steps)

    def error(self, x):
        return np.max(np.abs([x.mean(axis=0) - self.mean, x.std(axis=0) - self.sd]) / self.sd)


class VanDerPol:
    """The error is that of the position's mean or sd after the first jump, as a share of that sd."""

    name, x0, until, target = "Van der Pol", [2.0, 0.0], 1000.0, 0.25
    noise = np.array([[0], [0.1]])
    paths, peer_paths = 256, 32
    steps = 1 / np.array([8000, 16_000, 20_000, 24_000, 48_000])

    @staticmethod
    def drift(x):
        return [x[1], 1000 * (1 - x[0] ** 2) * x[1] - x[0]]

    def __init__(self):
        """The reference is the explicit scheme, with steps that follow the state."""
        x = sde.simulate(model_of(self), self.x0, [0, self.until], scheme="taylor", paths=1024, seed=9).states[:, -1, 0]
        self.mean, self.sd = x.mean(), x.std()

    def peers(self):
        yield ((f"Kvaerno3 at tolerance {e}", by_diffrax(self, diffrax.Kvaerno3(), 1e-3, e)) for e in (1e-3,))

    def error(self, x):
        return max(abs(x[:, 0].mean() - self.mean), abs(x[:, 0].std() - self.sd)) / self.sd


def model_of(case):
    return sde.Model(lambda t, x, u, p: case.drift(x), lambda t, x, u, p: case.noise, states=len(case.x0))


def ours(case, **options):
    model = model_of(case)
    return lambda: sde.simulate(model, case.x0, [0, case.until], paths=case.paths, seed=1, threads=1, **options).states[
        :, -1
    ]


def by_diffrax(case, solver, step, tolerance=None):
    """Return a jitted, vectorised job with fixed steps or, for a tolerance, adaptive ones on a Brownian tree."""

    def solve(key):
        shape = (case.noise.shape[1],)
        if tolerance:
            path = diffrax.VirtualBrownianTree(0, case.until, 1e-4, shape, key)
            controller = diffrax.PIDController(tolerance, tolerance, pcoeff=0.1, icoeff=0.3, error_order=3)
        else:
            path, controller = diffrax.UnsafeBrownianPath(shape, key), diffrax.ConstantStepSize()
        drift = diffrax.ODETerm(lambda t, x, args: jnp.array(case.drift(x)))
        terms = diffrax.MultiTerm(drift, diffrax.ControlTerm(lambda t, x, args: jnp.array(case.noise), path))
        options = {
            "stepsize_controller": controller,
            "max_steps": 10**6,
            "adjoint": diffrax.ForwardMode(),
            "throw": False,
        }
        return diffrax.diffeqsolve(terms, solver, 0.0, case.until, step, jnp.array(case.x0), **options).ys[0]

    keys = jax.random.split(jax.random.key(0), case.peer_paths)
    compiled = jax.jit(jax.vmap(solve)).lower(keys).compile()
    return lambda: np.array(compiled(keys))


def first_within(case, jobs, warm=True):
    """Return the label, error and seconds a path of the first job that meets the target, or else of the last."""
    found = None
    for label, job in jobs:
        start = time.perf_counter()
        try:
            last = job()
        except sde.NumericalError:
            continue
        found = label, case.error(last), time.perf_counter() - start, job, len(last)
        if found[1] <= case.target:
            break
    label, error, seconds, job, paths = found
    return label, error, (min(seconds, timeit.timeit(job, number=1)) if warm else seconds) / paths


def run():
    for case in (Motor(), VanDerPol()):
        print(f"  {case.name}, to an error of {case.target} sd")
        label, error, seconds = first_within(
            case, ((f"tolerance {e}", ours(case, tolerance=e)) for e in (0.1, 0.03, 0.01))
        )
        report(f"  auto at {label}, with its trials (error {error:.2g}), a path", seconds * 1e6, "us")
        rivals = []
        for order in (0.5, 1.5):
            found = first_within(case, ((h, ours(case, order=order, step=h)) for h in case.steps))
            report(f"  order {order} at step {found[0]:.2g} (error {found[1]:.2g}), a path", found[2] * 1e6, "us")
            rivals.append(found[2])
        report("  against the quicker of those", min(rivals) / seconds, "x", 30)
        for ladder in case.peers():
            label, error, theirs = first_within(case, ladder, warm=False)
            report(f"  diffrax {label} (error {error:.2g}), a path", theirs * 1e6, "us")

"""The time to a strong error of 1e-3 on Duffing at t = 1, against NumPy, diffrax and sdeint."""

import diffrax
import jax
import jax.numpy as jnp
import numpy as np
import sdeint
from common import ROOT, best_times, duffing_euler, report, study
from scipy.interpolate import make_interp_spline
from steps import numpy_euler

from itokit import sde
from itokit.engine.compiler import Program
from itokit.engine.compiler.formula import column
from itokit.sde.schemes.integrator import Integrator
from itokit.sde.schemes.loop import Stepper
from itokit.sde.schemes.steps import Stepping, read_interval
from itokit.sde.schemes.taylor import TaylorScheme

jax.config.update("jax_enable_x64", True)
TARGET, PATHS, INTERVALS, TIMED_PATHS = 1e-3, 128, 2**17, 1024


def drift(t, y, args=None, library=jnp):
    """In Stratonovich form, as the peers' best schemes need."""
    return library.array([y[1] - 0.03, -y[0] - y[0] ** 3 - 0.3 * y[1]])


def noise(t, y, args=None, library=jnp):
    return library.array([[0, 0.2 * y[1]], [0.4 * y[0], 0.3]])


def legendre(increments, pieces, degrees):
    """Return the path's normals on equal pieces, as (path, piece, noise, degree)."""
    if INTERVALS % pieces:
        edges = np.linspace(0, INTERVALS, pieces * (INTERVALS // pieces) + 1)
        walk = np.cumulative_sum(increments, axis=1, include_initial=True)
        increments = np.diff(make_interp_spline(np.arange(INTERVALS + 1), walk, k=1, axis=1)(edges), axis=1)
    parts = increments.reshape(PATHS * pieces, -1, 2)
    return sde.IteratedIntegrals.from_increments(parts, 1, step=1 / pieces).normals.reshape(PATHS, pieces, 2, 4)[
        ..., :degrees
    ]


class Fed(Program):
    """Runs our seeded code on the normals of a known path, so that its error can be measured."""

    def normals(self, count):
        return self.read("normals", count) if count else column()


def ours(model, increments, order, steps, pieces=None):
    """Return the last states on the known path, and a job that does the same work from a seed.

    With `pieces`, the constant C is tuned so that Algorithm 1 asks for just those. Otherwise it has its default.
    """
    tuned = pieces and sde.PathAccuracy(1.001 * steps ** (2 * order - 1) / (28 * pieces), time_scale=1)
    options = {"order": order, "step": 1 / steps, "accuracy": tuned or "path"}
    plan = sde.plan(model, [1, 0], **options)
    pieces, size = plan.pieces, plan.normals // plan.pieces
    scheme, program = TaylorScheme(model.dynamics, order, "path"), Fed()
    stepper = Stepper(program, Integrator(scheme))
    path = stepper.start(column(1, 0))
    stepper.advance(read_interval(program, model.dynamics), path)
    program.write("x", path.x)
    arrays = {"intervals": [0, 1 / steps, steps, pieces], "p": [], "stepping": Stepping.of(scheme, np.zeros(0)).record}
    normals = legendre(increments, steps * pieces, size // 2).transpose(1, 3, 2, 0).reshape(-1, size, PATHS)
    last = program.compile()(PATHS, arrays | {"normals": normals})["x"].T
    return last, lambda: sde.simulate(model, [1, 0], [0, 1], paths=TIMED_PATHS, threads=1, **options)


def by_numpy(increments, steps):
    x, v = np.ones(PATHS), np.zeros(PATHS)
    for rise in increments.reshape(PATHS, steps, -1, 2).sum(axis=2).transpose(1, 2, 0):
        x, v = duffing_euler(x, v, 1 / steps, *rise)
    return np.column_stack([x, v]), lambda: numpy_euler(TIMED_PATHS, steps)


class Table(diffrax.AbstractBrownianPath):
    """A Brownian path that diffrax can follow on a fixed grid. Drawing it at once is also its quickest way."""

    normals: jax.Array
    levy_area: type
    t0 = 0.0
    t1 = 1.0

    def evaluate(self, t0, t1=None, left=True, use_levy=False):
        row, h = self.normals[jnp.round(t0 * len(self.normals)).astype(int)], t1 - t0
        rise = jnp.sqrt(h) * row[:, 0]
        if not use_levy:
            return rise
        if self.levy_area is diffrax.BrownianIncrement:
            return diffrax.BrownianIncrement(h, rise)
        return diffrax.SpaceTimeLevyArea(h, rise, -jnp.sqrt(h / 12) * row[:, 1])


def by_diffrax(solver, degrees, increments, steps):
    kind = diffrax.BrownianIncrement if degrees == 1 else diffrax.SpaceTimeLevyArea

    def solve(normals):
        terms = diffrax.MultiTerm(diffrax.ODETerm(drift), diffrax.ControlTerm(noise, Table(normals, kind)))
        options = {"max_steps": steps + 1, "adjoint": diffrax.ForwardMode(), "throw": False}
        return diffrax.diffeqsolve(terms, solver, 0.0, 1.0, 1 / steps, jnp.array([1.0, 0]), **options).ys[0]

    seeded = jax.jit(lambda key: jax.vmap(solve, 3)(jax.random.normal(key, (steps, 2, degrees, TIMED_PATHS))))
    last = jax.jit(jax.vmap(solve))(legendre(increments, steps, degrees))
    return np.array(last), lambda: seeded(jax.random.key(0)).block_until_ready()


def by_sdeint(increments, steps):
    def solve(rises=None):
        fields = (lambda y, t, field=field: field(t, y, library=np) for field in (drift, noise))
        return sdeint.stratHeun(*fields, np.array([1.0, 0]), np.linspace(0, 1, steps + 1), dW=rises)[-1]

    return np.array([solve(rises) for rises in increments.reshape(PATHS, steps, -1, 2).sum(axis=2)]), solve


def run():
    from matplotlib import pyplot

    model, path = study("duffing").model, sde.WienerPath(2, 1, step=1 / INTERVALS, paths=PATHS, seed=1)
    increments, reference = (
        path.increments,
        sde.simulate(model, [1, 0], [0, 1], order=2, step=2**-10, noise=path).states[:, -1],
    )
    methods = {
        "itokit, order 1.5, tuned C": [
            ours(model, increments, 1.5, *size) for size in ((8, 1), (16, 2), (32, 4), (64, 4), (64, 8), (128, 16))
        ],
        "itokit, order 2.0, tuned C": [
            ours(model, increments, 2.0, *size) for size in ((8, 2), (16, 2), (32, 4), (64, 4), (64, 8), (64, 32))
        ],
        "itokit, order 1.5, default C": [ours(model, increments, 1.5, steps) for steps in (8, 16, 24, 32, 48, 64)],
        "itokit, order 2.0, default C": [ours(model, increments, 2.0, steps) for steps in (8, 12, 16, 24, 32)],
        "itokit, Euler": [ours(model, increments, 0.5, 2**k) for k in (6, 8, 10, 12, 14)],
        "NumPy Euler": [by_numpy(increments, 2**k) for k in (6, 8, 10, 12, 14)],
        "diffrax Heun": [by_diffrax(diffrax.Heun(), 1, increments, 2**k) for k in (5, 8, 10, 12)],
        "diffrax GeneralShARK": [by_diffrax(diffrax.GeneralShARK(), 2, increments, 2**k) for k in (5, 8, 9, 11)],
        "diffrax SPaRK": [by_diffrax(diffrax.SPaRK(), 2, increments, 2**k) for k in (5, 8, 9, 11)],
        "sdeint Heun": [by_sdeint(increments, 2**k) for k in (5, 10, 12)],
    }
    figure, axis = pyplot.subplots(figsize=(7.5, 4.6), layout="constrained")
    needed = {}
    for name, runs in methods.items():
        errors = np.array([np.sqrt(np.mean(np.sum((last - reference) ** 2, axis=1))) for last, _ in runs])
        seconds = best_times(*(job for _, job in runs), repeats=3) / (1 if "sdeint" in name else TIMED_PATHS)
        assert errors[-1] < TARGET < errors[0], (name, errors)
        needed[name] = np.exp(np.interp(-np.log(TARGET), -np.log(errors), np.log(seconds)))
        report(f"{name}, a path", needed[name] * 1e6, "us")
        axis.loglog(seconds, errors, "o-" if "itokit" in name else ".--", label=name)
    best, rival = (min(value for name, value in needed.items() if ("itokit" in name) == own) for own in (True, False))
    report("against the quickest peer", rival / best, "x", 10)
    report("  of which the compiler: our Euler against that peer", rival / needed["itokit, Euler"], "x")
    report("  and the order: against our Euler", needed["itokit, Euler"] / best, "x")
    for order in (1.5, 2.0):
        report(
            f"order {order} with the default C, against that peer",
            rival / needed[f"itokit, order {order}, default C"],
            "x",
        )
    axis.axhline(TARGET, color="0.6", linewidth=0.8)
    axis.set(xlabel="seconds a path, one thread", ylabel="strong error at t = 1", title="Duffing oscillator, simulated")
    axis.legend(frameon=False, fontsize="small", ncols=2)
    (ROOT / "build").mkdir(exist_ok=True)
    figure.savefig(ROOT / "build" / "error-against-time.png", dpi=100)

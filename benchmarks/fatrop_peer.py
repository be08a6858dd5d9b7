"""Nonlinear MPC of quadrotor.toml by CasADi's Fatrop, with the quickest settings that we found for it."""

import subprocess
import tempfile
from pathlib import Path

import casadi as ca
import numpy as np
from common import study
from scipy.linalg import solve_discrete_are

from itokit.sde.model import bounds_of, parameter_values, trace_vector

TARGET = {"x": 1.0, "y": 1.0, "z": 1.0}
# A warm solve then takes one iteration, and the closed loop costs 0.03% more than with a tolerance of 1e-8.
# Loosening constr_viol_tol too, or capping the iterations, costs over 0.5%.
SETTINGS = {"tolerance": 0.1, "mu_init": 1e-5, "print_level": 0}


def rk4_stage(quadrotor, period):
    """Return the function from a period's (x, u) to its last state and its cost."""
    model = quadrotor.model
    running = trace_vector(model, "the running cost", quadrotor.cost.running)
    x = ca.SX.sym("x", len(model.states))
    u = ca.SX.sym("u", len(model.inputs))

    def rates(state):
        point = ca.SX(0), state[: x.numel()], u, ca.SX(parameter_values(model))
        return ca.vertcat(model.dynamics.drift.symbolic(*point), running.symbolic(*point))

    start = ca.vertcat(x, 0)
    k1 = rates(start)
    k2 = rates(start + period / 2 * k1)
    k3 = rates(start + period / 2 * k2)
    k4 = rates(start + period * k3)
    end = start + period / 6 * (k1 + 2 * k2 + 2 * k3 + k4)
    return ca.Function("stage", [ca.vertcat(x, u)], [end[:-1], end[-1]], {"cse": True})


def derived(stage, name, outputs):
    """Return the function of z = (x, u) that gives ``outputs(z, last state, cost)``."""
    z = ca.SX.sym("z", stage.size1_in(0))
    return ca.Function(name, [z], outputs(z, *stage(z)), {"cse": True})


def expansion(stage, hover):
    """Return the Hessian of a period's cost at hover, and the Riccati matrix there."""
    slopes = derived(stage, "slopes", lambda z, end, cost: [ca.jacobian(end, z), ca.hessian(cost, z)[0]])
    jacobian, hessian = (matrix.full() for matrix in slopes(hover))
    hessian = (hessian + hessian.T) / 2
    n = len(jacobian)
    a, b = jacobian[:, :n], jacobian[:, n:]
    return hessian, solve_discrete_are(a, b, hessian[:n, :n] / 2, hessian[n:, n:] / 2, s=hessian[:n, n:] / 2)


def shooting(stage, hover, ahead):
    """Return the problem in (x0, u0, x1, ..., xN), and the functions by which Fatrop evaluates it.

    Derivatives are taken of one period and called for each, which keeps the machine code small.
    """
    n, width = stage.size1_out(0), stage.size1_in(0)
    hessian, riccati = expansion(stage, hover)
    w = ca.MX.sym("w", ahead * width + n)
    now = ca.MX.sym("now", n)
    *periods, last = ca.vertsplit(w, width)
    nexts = [z[:n] for z in periods[1:]] + [last]
    offset = last - hover[:n]

    def constraints(ends):
        # Structure detection wants each period's gap before its other constraints.
        gaps = [following - end for following, end in zip(nexts, ends)]
        return ca.vertcat(gaps[0], w[:n] - now, *gaps[1:])

    end_of = derived(stage, "end_of", lambda z, end, cost: [end])
    cost_of = derived(stage, "cost_of", lambda z, end, cost: [cost])
    gradient_of = derived(stage, "gradient_of", lambda z, end, cost: [ca.gradient(cost, z)])
    jacobian_of = derived(stage, "jacobian_of", lambda z, end, cost: [end, -ca.jacobian(end, z)])
    f = sum(map(cost_of, periods)) + ca.bilin(riccati, offset)
    g = constraints(map(end_of, periods))
    gradient = ca.vertcat(*map(gradient_of, periods), 2 * ca.mtimes(riccati, offset))

    ends, blocks = zip(*map(jacobian_of, periods))
    rows = [
        ca.horzcat(ca.MX(n, k * width), block, ca.DM.eye(n), ca.MX(n, (ahead - k - 1) * width))
        for k, block in enumerate(blocks)
    ]
    jacobian = ca.vertcat(rows[0], ca.horzcat(ca.DM.eye(n), ca.MX(n, ahead * width)), *rows[1:])

    weight = ca.MX.sym("weight")
    multipliers = ca.MX.sym("multipliers", g.numel())
    # Gauss-Newton, with the cost's Hessian at hover. The exact Hessian saves no iteration.
    curvature = weight * ca.diagcat(*[ca.sparsify(ca.DM(hessian))] * ahead, ca.DM(riccati + riccati.T))
    lagrangian = weight * gradient + ca.mtimes(jacobian.T, multipliers)
    functions = [
        ca.Function("nlp_f", [w, now], [f]),
        ca.Function("nlp_g", [w, now], [g]),
        ca.Function("nlp_grad_f", [w, now], [gradient]),
        ca.Function("nlp_jac_g", [w, now], [constraints(ends), jacobian]),
        ca.Function("nlp_hess_l", [w, now, weight, multipliers], [lagrangian, curvature]),
    ]
    return {"x": w, "p": now, "f": f, "g": g}, functions


def compiled(solver):
    """Return the solver as machine code. That is a third quicker than compiling only the functions that it calls."""
    home = Path(ca.__file__).parent
    with tempfile.TemporaryDirectory() as folder:
        generator = ca.CodeGenerator("peer.c")
        generator.add(solver)
        source = generator.generate(f"{folder}/")
        library = f"{folder}/peer.so"
        flags = ["-O3", "-march=native", "-fno-math-errno", "-shared", "-fPIC", f"-I{home / 'include'}"]
        links = [f"-L{home}", f"-Wl,-rpath,{home}", "-lfatrop", "-lblasfeo", "-lm"]
        subprocess.run(["gcc", *flags, source, "-o", library, *links], check=True)
        return ca.external(solver.name(), library)


class FatropController:
    """Solves at each call from the last plan, shifted by a period."""

    def __init__(self, solver, hover, limits, ahead):
        self.inputs = slice(len(hover) - limits.shape[1], len(hover))
        self.hover = hover
        states = self.inputs.start
        free = np.outer([-np.inf, np.inf], np.ones(states))
        lower, upper = np.hstack([free, limits] * ahead + [free])
        zeros = np.zeros(solver.size1_in("lbg"))
        self.guess = np.empty(len(lower))
        self.plan = np.empty(len(lower))
        self.now = np.empty(states)
        self.limits = limits

        # A buffer spares the conversion of arguments. It holds bare pointers, so the arrays must be kept.
        self.arguments = {"x0": self.guess, "p": self.now, "lbx": lower, "ubx": upper, "lbg": zeros, "ubg": zeros}
        self.solver = solver
        self.buffer, self.solve = solver.buffer()
        for name, array in self.arguments.items():
            self.buffer.set_arg(solver.index_in(name), array.data)
        self.buffer.set_res(solver.index_out("x"), self.plan.data)
        self.reset()

    def reset(self):
        self.cold = True

    def __call__(self, t, x):
        width, states = self.inputs.stop, self.inputs.start
        self.now[:] = x
        if self.cold:
            self.guess[:] = np.resize([*x, *self.hover[self.inputs]], len(self.guess))
            self.cold = False
        self.guess[:states] = x
        self.solve()
        self.guess[:-width] = self.plan[width:]
        self.guess[-width:] = self.plan[-width:]
        return self.plan[self.inputs].clip(*self.limits)


def fatrop_controller(ahead=20, period=0.02):
    """Return ``controller(t, x) -> u``, which plans `ahead` periods. Its `reset` forgets the last plan."""
    quadrotor = study("quadrotor")
    model = quadrotor.model
    thrust = model.params["mass"] * model.params["g"] / len(model.inputs)
    hover = np.array([TARGET.get(name, 0.0) for name in model.states] + [thrust] * len(model.inputs))
    problem, functions = shooting(rk4_stage(quadrotor, period), hover, ahead)
    options = {
        "cache": {function.name(): function for function in functions},
        "structure_detection": "auto",
        "equality": [True] * problem["g"].numel(),
        "fatrop": SETTINGS,
        "calc_lam_p": False,
    }
    solver = compiled(ca.nlpsol("mpc", "fatrop", problem, options))
    return FatropController(solver, hover, bounds_of(model, model.inputs), ahead)

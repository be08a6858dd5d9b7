"""An MPPI update against pytorch_mppi and JAX, and the time that each design takes."""

import time

import jax
import jax.numpy as jnp
import numpy as np
import torch
from common import best_times, report, study
from pytorch_mppi import MPPI

from itokit import control

jax.config.update("jax_enable_x64", True)
ROLLOUTS, STEPS, H = 1024, 40, 0.05


def pendulum(library, angle, rate, torque, normal):
    """Return one Euler step of swing_up.toml, and its cost."""
    cost = H * (10 * (1 - library.cos(angle)) + 0.1 * rate**2 + 0.01 * torque**2)
    return angle + H * rate, rate + H * (9.81 * library.sin(angle) - 0.1 * rate + torque) + 0.3 * H**0.5 * normal, cost


def torch_update():
    torch.set_num_threads(1)

    def dynamics(x, u):
        angle, rate = x.unbind(-1)
        push = H * (9.81 * torch.sin(angle) - 0.1 * rate + u[:, 0]) + 0.3 * H**0.5 * torch.randn_like(rate)
        return torch.stack([angle + H * rate, rate + push], -1)

    def cost(x, u):
        return H * (10 * (1 - torch.cos(x[:, 0])) + 0.1 * x[:, 1] ** 2 + 0.01 * u[:, 0] ** 2)

    limit, start = torch.tensor([5.0], dtype=torch.float64), torch.tensor([np.pi, 0], dtype=torch.float64)
    planner = MPPI(dynamics, cost, 2, limit[None], num_samples=ROLLOUTS, horizon=STEPS, u_min=-limit, u_max=limit)
    return torch.inference_mode()(lambda: planner.command(start))


def jax_update():
    @jax.jit
    def update(key, plan, start):
        exploring, noise = jax.random.normal(key, (2, STEPS, ROLLOUTS))
        plans = jnp.clip(plan[:, None] + 2 * exploring, -5, 5)

        def step(state, row):
            *state, cost = pendulum(jnp, *state, *row)
            return tuple(state), cost

        _, costs = jax.lax.scan(step, tuple(jnp.full(ROLLOUTS, value) for value in start), (plans, noise))
        return plans @ jax.nn.softmax(-costs.sum(axis=0))

    arguments = jax.random.key(0), jnp.zeros(STEPS), jnp.array([np.pi, 0])
    return lambda: update(*arguments).block_until_ready()


def run():
    swing = study("swing_up")
    options = {"period": H, "lookahead": STEPS * H, "order": 0.5, "step": H, "iterations": 1}
    planner = control.mppi(swing.model, swing.cost, swing.prior, candidates=64, scenarios=ROLLOUTS // 64, **options)
    by_torch, by_jax, ours = best_times(torch_update(), jax_update(), lambda: planner(0, [np.pi, 0]), repeats=100) * 1e3
    report(f"MPPI update ({ours:.2f} ms), against pytorch_mppi ({by_torch:.1f} ms)", by_torch / ours, "x", 6)
    report(f"MPPI update, against jitted JAX ({by_jax:.1f} ms)", by_jax / ours, "x", 2.5)
    for method, name in [("lqr", "lq_multiplicative"), ("gradient", "lq_multiplicative")] + [
        (method, name) for method in ("dp", "gradient") for name in ("double_well", "bounded")
    ]:
        start, loaded = time.perf_counter(), study(name)
        options = {} if method == "lqr" else {"threads": 1}
        getattr(control, method)(loaded.model, loaded.cost, loaded.prior, period=0.05, **options)
        report(f"design by {method} on {name}, compilation included", time.perf_counter() - start, "s", most=30)

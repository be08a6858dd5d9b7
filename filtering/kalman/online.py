"""The online routine of the extended and the unscented filter: their kernel on one row."""

from __future__ import annotations

import numpy as np

from ...engine.caching import built_once
from ...engine.compiler import CompiledRoutine, Field, Routine, Status
from ...engine.compiler.formula import Symbolic, ca, column, split
from ...engine.compiler.matrices import Matrix, read
from ...sde.angles import share_on_circle
from ...sde.dynamics import Dynamics
from ...sde.forcing import longest_step
from ...sde.schemes.stability import STABLE_UP_TO, squared_rate
from ..online.row import Call, Doubt, params_field
from ..sensors import SensorBank
from .belief import Belief
from .bounds import truncate
from .kernel import MOST_SHARPENING, Variant, gaussian_kernel
from .prediction import EXHAUSTED, MOST_ATTEMPTS, STALLED, Moments, gap_record

# The bounds of its loops. That of the attempts also has a round before the first, and one after the last.
LIMITS = {"rows": 1, "attempts": MOST_ATTEMPTS + 2}


@built_once
def gaussian_routine(moments: Moments, bank: SensorBank, turns: tuple[float, ...], exported: bool) -> CompiledRoutine:
    """Return the routine. It reads the kernel's "settings" and the "given step", or zero, from tables."""
    routine, dynamics, sensors = Routine(), moments.dynamics, len(bank.names)
    call, states, params = Call(routine, dynamics, bank, exported), dynamics.states, params_field(routine, dynamics)
    start, end, length, signals = call.row
    step = ca.SX(0) if moments.adaptive else routine.field("given step", "table", precise=True).get()
    forcing = (
        longest_step(routine, dynamics, start, length, params.get()) if dynamics.timed and moments.adaptive else None
    )
    gap = routine.variable(gap_record(start, end, length, step, forcing))
    if not (moments.adaptive or moments.exact):
        routine.require(length <= MOST_ATTEMPTS * step, Status.TOO_MANY_STEPS)

    arrays = {
        "settings": routine.field("settings", "table", 3 + sensors),
        "p": params,
        "belief": routine.field("belief", "kept", (1 + states) * states),
        "steps": routine.field("steps", "kept", 2),
        "gaps": routine.scratch("gap", gap[:2], gap[2] if moments.exact else length, gap[3], precise=True),
        "signals": routine.scratch("signals", *signals),
        "figures": routine.field("figures", "scratch", 7 + 3 * sensors),
        "covs": routine.field("new cov", "scratch", states**2),
        "last": routine.field("new belief", "scratch", (1 + states) * states),
    }
    kernel = gaussian_kernel(moments, bank, Variant(solo=not exported))
    routine.launch("filter", kernel, arrays, {"belief": 1 + states, "covs": states, "last": 1 + states})
    figures = split(arrays["figures"].get(), 1, 1, 1, 1, 1, 2, sensors, sensors, sensors)
    status, log_likelihood, longest, forced, sharpening, steps, innovations, spreads, used = figures
    if not exported:
        routine.require(status != STALLED, Status.NEEDS_TRIAL)
    routine.require(status != EXHAUSTED, Status.TOO_MANY_STEPS)
    routine.require(status == 0, Status.NOT_FINITE)

    mean = _reported(routine, dynamics, arrays["last"], arrays["covs"])
    stiffness = squared_rate(dynamics).symbolic(end, mean, signals.held, params.get()) * gap[3] ** 2
    unstable = stiffness > STABLE_UP_TO**2 if moments.may_be_unstable else 0
    inaccurate = column(sharpening > routine.by_precision(*MOST_SHARPENING), unstable, forced * exported)
    call.finish(log_likelihood, innovations, spreads, used, {Doubt.INACCURATE: inaccurate})

    arrays["belief"].copy(arrays["last"])
    arrays["steps"].put(steps)
    routine.field("mean", "kept", states).put(mean)
    _keep_cov(routine, arrays["covs"], turns, states)
    if not exported:
        all_longest, all_forced = (routine.field(name, "kept") for name in ("longest", "forced"))
        all_longest.put(ca.fmax(all_longest.get(), longest))
        all_forced.put(all_forced.get() + forced)
    return routine.finished()


def _reported(routine: Routine, dynamics: Dynamics, records: Field, cov: Field) -> Symbolic:
    """Return the mean within the bounds, and make the covariance that which belongs to it."""
    states = dynamics.states
    if not dynamics.bounded:
        return records.part(0, states).get()
    belief = Belief.empty(routine, states, linked=False)
    belief.mean.copy(Matrix.placed(routine, records.first, 1, states))
    belief.factor.copy(Matrix.placed(routine, records.first + states, states, states))
    truncate(belief, dynamics)
    Matrix.placed(routine, cov.first, states, states).copy(belief.factor @ belief.factor.T)
    return routine.variable(dynamics.inside(column(read(belief.mean))))


def _keep_cov(routine: Routine, cov: Field, turns: tuple[float, ...], states: int) -> None:
    kept = routine.field("cov", "kept", states**2)
    kept.copy(cov)
    for state in np.flatnonzero(turns).tolist():
        scale = routine.variable(share_on_circle(cov.part(state * (states + 1)).get() / turns[state] ** 2))
        with routine.count(states) as other:
            for entry in kept.part(other + state * states), kept.part(other * states + state):
                entry.put(entry.get() * scale)

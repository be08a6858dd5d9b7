"""The online routine of the extended and the unscented filter: their kernel on one row."""

from __future__ import annotations

from ...engine.caching import built_once
from ...engine.compiler import CompiledRoutine, Routine, Status
from ...engine.compiler.formula import ca, column, split
from ...sde.schemes.stability import STABLE_UP_TO, squared_rate
from ..online.row import Call, Doubt, params_field
from ..sensors import SensorBank
from .kernel import MOST_SHARPENING, Variant, gaussian_kernel
from .prediction import EXHAUSTED, MOST_ATTEMPTS, STALLED, Moments

# The bounds of its loops. That of the attempts also has a round before the first, and one after the last.
LIMITS = {"rows": 1, "attempts": MOST_ATTEMPTS + 2, "stretches": MOST_ATTEMPTS}


@built_once
def gaussian_routine(moments: Moments, bank: SensorBank, exported: bool) -> CompiledRoutine:
    """Return the routine. It reads the kernel's "settings" and the "given step", or zero, from tables."""
    routine, dynamics, sensors = Routine(), moments.dynamics, len(bank.names)
    call, states, params = Call(routine, dynamics, bank, exported), dynamics.states, params_field(routine, dynamics)
    start, end, _, signals = call.row
    arrays = {
        "settings": routine.field("settings", "table", 1 + sensors),
        "limits": routine.field("limits", "table", 3, precise=True),
        "means": routine.field("new mean", "scratch", states),
        "p": params,
        "belief": routine.field("belief", "kept", (1 + states) * states),
        "steps": routine.field("steps", "kept", 2),
        "gaps": routine.scratch("gap", start, end, precise=True),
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

    mean = arrays["means"].get()
    stiffness = squared_rate(dynamics).symbolic(end, mean, signals.held, params.get()) * longest**2
    unstable = stiffness > STABLE_UP_TO**2 if moments.may_be_unstable else 0
    inaccurate = column(sharpening > routine.by_precision(*MOST_SHARPENING), unstable, forced * exported)
    call.finish(log_likelihood, innovations, spreads, used, {Doubt.INACCURATE: inaccurate})

    arrays["belief"].copy(arrays["last"])
    arrays["steps"].put(steps)
    routine.field("mean", "kept", states).put(mean)
    routine.field("cov", "kept", states**2).copy(arrays["covs"])
    if not exported:
        all_longest, all_forced = (routine.field(name, "kept") for name in ("longest", "forced"))
        all_longest.put(ca.fmax(all_longest.get(), longest))
        all_forced.put(all_forced.get() + forced)
    return routine.finished()

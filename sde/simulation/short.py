"""One short path on a given step, at the cost of little more than its machine code.

A general run spends ten times as long on its tables as a hundred steps take. Here a routine lays out the same table
in arrays that are kept between calls, and launches the same kernel. Whatever is in doubt goes to the general run.
"""

from __future__ import annotations

from typing import Any

import numpy as np

from ...engine import checks
from ...engine.caching import built_once
from ...engine.compiler import Binding, CompiledRoutine, Job, Routine, Status, random_key
from ...engine.compiler.formula import ca
from ..dynamics import Dynamics
from ..forcing import has_switches
from ..invariants import conserved_totals
from ..model import Model, parameter_values
from ..schemes.integrator import Integrator
from ..schemes.method import DEFAULT_TOLERANCE, Method
from ..schemes.scheme import Scheme
from ..schemes.steps import Interval, Stepping
from ..timeline import input_values, step_count
from .ensemble import first_states
from .paths import Paths
from .run import Report, TimeScale, path_kernel

_MOST_TIMES = 1024
# Ctrl-C cannot end the call, so it must be over in a moment.
_MOST_OPERATIONS = 1e7


def short_path(model: Model, x0: Any, times: Any, inputs: Any, method: Method, seed: int) -> Paths | None:
    """Return what `simulate` would for one path, or None if that takes more care."""
    if not method.step or method.path or hasattr(x0, "traced") or hasattr(inputs, "columns"):
        return None
    starts, paths = first_states(model, x0, None, seed)
    times, dynamics, p = checks.times("times", times), model.dynamics, parameter_values(model)
    sloped = inputs is not None and any(dynamics.degrees)
    if (
        has_switches(dynamics)
        or paths > 1
        or not 1 < len(times) <= _MOST_TIMES
        or sloped
        or len(conserved_totals(dynamics, p))
    ):
        return None
    x, held = starts(0, 1), input_values(model, times, inputs)
    scheme, job, idle = _prepared(dynamics, method.order, method.scheme)
    try:
        binding = idle.pop()  # which no other thread can then be using
    except IndexError:
        binding = job.bound()
    arrays = binding.arrays
    arrays["request"][:] = len(times) - 1, method.step, *divmod(random_key(seed, "paths"), 2**32), 0
    arrays["times"][: len(times)] = times
    arrays["inputs"][: held.size] = held.ravel()
    arrays["x0"][:] = x[:, 0]
    arrays["p"][:] = p
    status = binding.call()
    states = arrays["states"][: len(times) * len(x)].copy()
    report = Report(*arrays["report"].tolist())
    idle.append(binding)
    if status or not report.plainly_stable(scheme, report.longest, report.steps):
        return None
    scale: Any = TimeScale(dynamics, x.copy(), times.item(0), held[0], p, times.item(-1) - times.item(0))
    return Paths(
        times=times,
        states=states.reshape(1, len(times), -1),
        stop_times=np.array([report.stop_time]),
        names=model.states,
        space=model.space,
        scheme=scheme.name,
        order=method.order,
        accuracy=method.accuracy,
        step=report.longest,
        steps=int(report.steps),
        bounded_steps=int(report.touched),
        time_scale=scale,
        seed=seed,
        warnings=(),
    )


@built_once
def _prepared(dynamics: Dynamics, order: float, scheme_name: str) -> tuple[Scheme, Job, list[Binding]]:
    """Return the scheme for any given step, its job, and the list for the job's idle bindings."""
    (scheme,) = Method(order, 1.0, None, DEFAULT_TOLERANCE, scheme_name).schemes(dynamics)
    stepping = Stepping(Integrator(scheme), np.zeros((0, dynamics.states)))
    return scheme, Job(_routine(stepping.integrator), {"stepping": stepping.record}, {"times": _MOST_TIMES}), []


def _routine(integrator: Integrator) -> CompiledRoutine:
    """The "request" holds the number of intervals, the step, and the key and the stream of the normals."""
    routine, kernel, dynamics = Routine(), path_kernel(integrator, False, True), integrator.dynamics
    once = {name: routine.field(name, "scratch", kernel.ports[name].size) for name in ("x0", "p", "stepping", "report")}
    each = {
        name: routine.field(name, "scratch", kernel.ports[name].size, per="times")
        for name in ("intervals", "counts", "states")
    }
    request, times = routine.field("request", "given", 5), routine.field("times", "given", per="times")
    inputs = routine.field("inputs", "given", dynamics.sizes[2], per="times")
    intervals, step, total = routine.index(request.part(0).get()), request.part(1).get(), routine.variable(0)
    with routine.count(intervals) as row:
        start = times[row].get()
        length = times[row + 1].get() - start
        routine.require(length > 0, Status.NEEDS_CHECK)
        steps = routine.variable(step_count(start, length, step))
        each["intervals"][row].put(
            *Interval(start, length / steps, steps, 1, inputs[row].get(), ca.SX(dynamics.slope_size, 1))
        )
        each["counts"][row].put(1)
        routine.set((total, total + steps))
    routine.require(total * integrator.cost < _MOST_OPERATIONS, Status.TOO_MANY_STEPS)
    records = {"intervals": intervals, "counts": intervals, "states": intervals + 1}
    routine.launch("path", kernel, once | each | {"outputs": request}, records, random=request.part(2))
    last = each["states"][intervals].get()
    routine.require(ca.sum1(ca.fabs(last)) < np.inf, Status.NOT_FINITE)
    return routine.finished()

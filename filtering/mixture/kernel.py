"""The compiled work of the mixture filter on one row: predict, split, correct and weigh each particle."""

from __future__ import annotations

import numpy as np

from ...engine.caching import built_once
from ...engine.compiler import Kernel, Program, Record, Value, entry
from ...engine.compiler.factors import triangulate
from ...engine.compiler.formula import Symbolic, ca, column, dependence, finite, split, symbols
from ...engine.compiler.matrices import read, squared_lengths, variable
from ...sde.dynamics import Dynamics
from ...sde.schemes.scheme import Point
from ..kalman.belief import Belief
from ..kalman.bounds import cuts
from ..kalman.correction import Corrector
from ..kalman.prediction import STALLED, Limits, Moments, Predictor
from ..particle.predictive import Prediction
from ..rows import LogRows, is_number
from ..sensors import SensorBank
from ..state import dimensions
from .splitting import BeforeSteps, Splitter, split_for_sensors


class BendLimits(Record):
    """How much a Gaussian may bend: in a sensor, and in the dynamics. No bend asks for a step below the `shortest`."""

    sensors: Value = entry()
    dynamics: Value = entry()
    shortest: Value = entry()


class Totals(Record):
    """What the kernel adds up over the particles, about their steps."""

    stalled: Value = entry()
    splits: Value = entry()
    unsplit: Value = entry()  # the weight of those that stayed bent
    forced: Value = entry()
    longest: Value = entry()
    unsure: Value = entry()


@built_once
def mixture_kernel(moments: Moments, bank: SensorBank, linked: bool) -> Kernel:
    """Return the kernel of one row. A particle that fails stays as it was, with no weight."""
    dynamics = moments.dynamics
    singular = dynamics.singular or bank.singular
    sizes = dimensions(dynamics, bank)
    program = Program(firm_zero=singular)
    allowed = BendLimits.layout().read(program, "allowed", shared=True)
    limits = Limits.layout().read(program, "limits", shared=True)
    row = LogRows.layout(sizes).read(program, "row", shared=True)
    start = row.start(dynamics, program.shared("p", sizes["params"]))
    belief, before = (Belief.empty(program, dynamics.states, linked) for _ in range(2))
    belief.read("belief")
    belief.mark_origin()
    belief.restart(row.restarts)
    before.copy(belief)
    steps, stride, log_weight = split(program.read("carried", 4), 2, 1, 1)

    splitter = Splitter(belief, dynamics, singular)
    sds = program.shared("sds", dynamics.states)
    between = BeforeSteps(splitter, dynamics, allowed.dynamics, stride, allowed.shortest, sds)
    predictor = Predictor(belief, moments, steps, limits, None if moments.exact else between)
    crossing = predictor.predict(start, row.times)

    point = start.replace(t=row.times, u=row.inputs)
    used = is_number(row.readings)
    y = ca.if_else(used, row.readings, 0)
    gaussian = used * column(*np.isin(range(sizes["sensors"]), bank.gaussian).astype(float))
    split_for_sensors(splitter, bank, point, gaussian, allowed.sensors)
    corrector = Corrector(belief, dynamics, bank, unscented=True)
    expected = corrector.expect(point)
    residuals = program.variable(bank.wrapped(y - expected.values))
    cov = program.variable(corrector.covariance()) if bank.cross_checked else None
    # The states that move have met their walls already.
    still = [state for state in range(dynamics.states) if state not in dynamics.walled]
    bounds = cuts(program, dynamics, point.replace(x=belief.own_mean()), still)
    log_likelihood = corrector.update(residuals, gaussian, bounds).log_likelihood
    log_likelihood += _sample_for_others(splitter, dynamics, bank, point, y, used - gaussian)

    posterior = log_weight + log_likelihood
    is_finite = finite(column(belief.own_mean(), read(squared_lengths(belief.factor))))
    sound = program.variable(is_finite * (posterior < np.inf) * (crossing.unfinished == 0))
    before.copy(belief, sound)
    if linked:
        triangulate(variable(program, before.factor), out=before.factor)
    before.write("beliefs")
    program.write("steps", predictor.steps, between.stride)
    program.write("posterior", ca.if_else(sound, posterior, -np.inf))
    prediction = Prediction.of(sound, log_weight, residuals, expected.variances, cov)
    totals = Totals(
        stalled=crossing.unfinished == STALLED,
        splits=splitter.splits,
        unsplit=prediction.weight * (splitter.unfinished > 0),
        forced=crossing.forced,
        longest=crossing.longest,
        unsure=crossing.unsure,
    )
    program.total("prediction", *totals, *prediction.replace(failed=prediction.failed * (log_weight > -np.inf)))
    return program.compile()


def _sample_for_others(
    splitter: Splitter, dynamics: Dynamics, bank: SensorBank, point: Point, y: Symbolic, used: Symbolic
) -> Symbolic:
    """Draw the states that the sensors with other errors than Gaussian read, and return their log-density."""
    t, _, u, p = point.arguments
    (x,) = symbols(dynamics.states)
    if not (others := bank.others):
        return 0
    reads = dependence(column(*(bank.own_log_density(sensor, y, t, x, u, p) for sensor in others)), x)
    for state in np.flatnonzero(reads.any(axis=0)).tolist():
        splitter.sample(state, ca.dot(used[others], column(*reads[:, state].astype(float))) > 0)
    drawn = dynamics.space.project(splitter.belief.own_mean())
    return sum(ca.if_else(used[sensor], bank.own_log_density(sensor, y, t, drawn, u, p), 0) for sensor in others)

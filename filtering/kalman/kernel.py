"""The continuous-discrete Kalman filter as one compiled program over many rows."""

from __future__ import annotations

import math
from dataclasses import dataclass

from ...engine.caching import built_once
from ...engine.compiler import Kernel, Program, Record, Value, entry
from ...engine.compiler.factors import semidefinite_root, triangulate
from ...engine.compiler.formula import Formula, ca, column, finite
from ...engine.compiler.matrices import Matrix, read, row_sums, squared_lengths, variable, write_rows
from ...sde.dynamics import Dynamics
from ...sde.schemes.scheme import Point
from ..findings import MOST_SHARPENING, OUTLIER, STRONG_BEND, Doubt
from ..gates import consistent, corroborated, within_gates
from ..rows import LogRows, Track, is_number
from ..sensors import SensorBank
from ..state import dimensions
from .belief import Belief
from .bend import BendGauge
from .bounds import Walls, confine, cuts
from .correction import Corrector
from .prediction import BROKEN, Limits, Moments, Predictor


@dataclass(frozen=True)
class Variant:
    """What a kernel is for."""

    solo: bool = False  # one filter, as quickly as can be. Otherwise each path is a filter
    linked: bool = False  # for a smoother, each belief holds the row before too
    gauged: bool = False  # it measures its bend
    # With the prior's mean and covariance, it starts there. Each path has its own parameters, and a direction in them.
    prior: tuple[Formula, Formula] | None = None


class BeliefAccount(Record):
    """What a kernel tells of all its rows together."""

    status: Value = entry()  # zero, or why the first gap that failed is unfinished
    sound_rows: Value = entry()  # those before that
    longest: Value = entry()
    forced: Value = entry()
    steps: Value = entry(2)  # the explicit and the exponential step to try next


@built_once
def gaussian_kernel(moments: Moments, bank: SensorBank, variant: Variant) -> Kernel:
    """Compile a filter that reads `LogRows` and writes a `Track`. A belief's records are its mean and its factor."""
    dynamics = moments.dynamics
    singular = dynamics.singular or bank.singular
    sizes = dimensions(dynamics, bank)
    program = Program(tangents=bool(variant.prior), firm_zero=singular, solo=variant.solo)
    gates = program.shared("gates", sizes["sensors"])
    limits = Limits.layout().read(program, "limits", shared=True)
    p = program.variable((program.read if variant.prior else program.shared)("p", sizes["params"]))
    belief = Belief.empty(program, dynamics.states, variant.linked)
    if variant.prior:
        program.set((program.tangent(p), program.read("directions", sizes["params"])))
        mean, cov = (formula.symbolic(p) for formula in variant.prior)
        belief.mean.put(column(mean).T)
        belief.factor.copy(semidefinite_root(held := Matrix.of(program, ca.tril(ca.sparsify(cov))), held))
    else:
        belief.read("belief")
    wild = None if variant.prior else program.variable(program.shared("wild", sizes["sensors"]))
    walls = Walls(program, dynamics, singular) if dynamics.space.bounded else None
    gauge = BendGauge(program, dynamics, bank, moments.points == "held") if variant.gauged else None
    predictor = Predictor(belief, moments, program.read("steps", 2), limits, walls, gauge)
    corrector = Corrector(belief, dynamics, bank, unscented=moments.points != "none")
    status, sound_rows, longest, forced = (program.variable(0, constant=True) for _ in range(4))

    with program.loop(program.shared("count", 1), "rows"):
        row = LogRows.layout(sizes).read_each(program)
        belief.mark_origin()
        belief.restart(row.restarts)
        start = row.start(dynamics, p)
        present = is_number(row.readings)
        if gauge:
            gauge.begin(present)
        crossing = predictor.predict(start, row.times)
        unfinished = program.variable(crossing.unfinished, constant=True)
        # This makes the later rows quick, and keeps them from passing for results.
        belief.mean.columns(0).put(ca.if_else(unfinished, math.nan, program.load(belief.mean.first)))

        end = start.replace(t=row.times, x=belief.own_mean(), u=row.inputs)
        expected = corrector.expect(end)
        residuals = program.variable(bank.wrapped(ca.if_else(present, row.readings, 0) - expected.values))
        innovations = program.variable(residuals / ca.sqrt(expected.variances), constant=True)
        used = program.variable(within_gates(present, innovations, gates), constant=True)
        beyond = program.variable((present - used) * (gates > 0), constant=True)
        if bank.cross_checked and not variant.prior:
            used = consistent(program, used, residuals, gates, corrector.predicted_factor)
        if not variant.prior:
            used = program.variable(used + corroborated(program, bank, wild, row.readings, residuals, beyond))
        if gauge:
            gauge.across_sensors(belief, expected, end, used)
        evidence = corrector.update(residuals, used, cuts(program, dynamics, end))
        if gauge:
            gauge.after_readings(belief, expected, used)
        if variant.linked or moments.points == "held":
            # The smoother solves with the factor, and the usual sigma points are those of Cholesky's.
            triangulate(variable(program, belief.factor), out=belief.factor)

        size = row_sums(lambda variance, mean: variance + mean, squared_lengths(belief.factor), belief.mean)
        broken = BROKEN * (1 - finite(column(read(size), evidence.log_likelihood)))
        program.set((status, ca.if_else(status, status, ca.fmax(unfinished, broken))))
        program.set(
            (sound_rows, sound_rows + (status == 0)),
            (longest, ca.fmax(longest, crossing.longest)),
            (forced, forced + crossing.forced),
        )
        if variant.prior:
            terms = column(evidence.log_likelihood, evidence.whitened * evidence.sds, evidence.sds)
            program.write("scores", terms, program.tangent(terms))
        else:
            mean, cov = _reported(belief, dynamics, end)
            sharpening = ca.mmax(ca.if_else(used, expected.variances / expected.error_variances, 0))
            bend = gauge.bend if gauge else 0
            alone, together = (ca.mmax(ca.if_else(used, ca.fabs(each), 0)) for each in (innovations, evidence.whitened))
            doubts = {
                Doubt.BENT: bend > STRONG_BEND,
                Doubt.CONFLICT: (together > OUTLIER) * (alone <= OUTLIER),
                Doubt.ROUND_OFF: sharpening > program.by_precision(*MOST_SHARPENING),
                Doubt.UNSTABLE: moments.suspect(end.replace(x=read(mean).T, u=row.held), crossing.longest),
                Doubt.UNSEEN_SWITCH: crossing.unsure,
                Doubt.SLIDING: crossing.forced,
            }
            track = Track(
                mean=mean,
                cov=cov,
                log_likelihoods=evidence.log_likelihood,
                innovations=innovations,
                spreads=ca.sqrt(expected.variances),
                scores=innovations,
                used=used,
                ess=math.nan,
                bends=bend,
                flags=Doubt.flags(doubts),
                sensor_flags=None,
            )
            for name, value in track.named().items():
                if isinstance(value, Matrix):
                    write_rows(name, value)
                elif value is not None:
                    program.write(name, value)
        if variant.linked:
            belief.write("linked")

    program.write("account", *BeliefAccount(status, sound_rows, longest, forced, predictor.steps))
    if not variant.prior:
        program.write("last wild", wild)
        write_rows("last", belief.mean.columns(0, dynamics.states))
        write_rows("last", belief.own_factor)
    return program.compile()


def _reported(belief: Belief, dynamics: Dynamics, point: Point) -> tuple[Matrix, Matrix]:
    """Return the mean and the covariance that the user sees."""
    mean = Matrix.of(belief.program, belief.own_mean().T)
    factor = belief.factor.rows(0, belief.states)
    cov = factor @ factor.T
    confine(mean, cov, dynamics, point)
    return mean, cov

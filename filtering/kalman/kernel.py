"""The continuous-discrete Kalman filter as one compiled program over many rows."""

from __future__ import annotations

from dataclasses import dataclass
from typing import NamedTuple

from ...engine.caching import built_once
from ...engine.checks import Array
from ...engine.compiler import Kernel, Program
from ...engine.compiler.factors import semidefinite_root, triangulate
from ...engine.compiler.formula import Formula, Symbolic, ca, column, finite, split
from ...engine.compiler.matrices import Matrix, read, row_sums, squared_lengths, variable, write_rows
from ...sde.schemes.scheme import Point
from ..rows import Signals
from ..sensors import SensorBank
from .belief import Belief
from .bounds import Walls, confine, cuts, log_mass
from .correction import Corrector, Evidence
from .prediction import Limits, Moments, Predictor

# A reading that narrows a variance this much leaves fewer than three digits of the new sd, in double and in single
# precision.
MOST_SHARPENING = 1e26, 1e9


@dataclass(frozen=True)
class Variant:
    """What a kernel is for."""

    solo: bool = False  # one filter, as quickly as can be. Otherwise each path is a filter
    linked: bool = False  # for a smoother, each belief holds the row before too
    # With the prior's mean and covariance, it starts there, and each path differentiates along a parameter direction.
    prior: tuple[Formula, Formula] | None = None


class Figures(NamedTuple):
    """What a kernel writes about each row, beside the belief. The first axis is the row's, the last the path's."""

    status: Array  # 0 if the belief is sound; else 1, `STALLED` or `EXHAUSTED`
    log_likelihoods: Array
    longest: Array
    forced: Array
    sharpening: Array  # the largest ratio of a reading's variance to that of its error
    steps: Array  # the explicit and the exponential step to try next
    innovations: Array
    spreads: Array
    used: Array

    @classmethod
    def of(cls, records: Array) -> Figures:
        """Name the parts of the records."""
        status, log_likelihoods, longest, forced, sharpening = (records[:, index] for index in range(5))
        sensors = (records.shape[1] - 7) // 3
        of_sensors = (records[:, first : first + sensors] for first in range(7, records.shape[1], sensors))
        return cls(status, log_likelihoods, longest, forced, sharpening, records[:, 5:7], *of_sensors)


@built_once
def gaussian_kernel(moments: Moments, bank: SensorBank, variant: Variant) -> Kernel:
    """Compile a filter. A belief's records are its mean, and then the rows of its factor."""
    dynamics, sensors, singular = moments.dynamics, len(bank.names), moments.dynamics.singular or bank.singular
    _, states, _, parameters = dynamics.sizes
    program = Program(tangents=bool(variant.prior), firm_zero=singular, solo=variant.solo)
    rows, gates = split(program.shared("settings", 1 + sensors), 1, sensors)
    limits = Limits.layout().read(program, "limits", shared=True)
    p, belief = program.variable(program.shared("p", parameters)), Belief.empty(program, states, variant.linked)
    if variant.prior:
        program.set((program.tangent(p), program.read("directions", parameters)))
        mean, cov = (formula.symbolic(p) for formula in variant.prior)
        belief.mean.put(column(mean).T)
        belief.factor.copy(semidefinite_root(held := Matrix.of(program, ca.tril(ca.sparsify(cov))), held))
    else:
        belief.read("belief")
    walls = Walls(program, dynamics, singular) if dynamics.space.bounded else None
    predictor = Predictor(belief, moments, program.read("steps", 2), limits, walls)
    corrector = Corrector(belief, dynamics, bank, unscented=moments.points != "none")
    with program.loop(rows, "rows"):
        start, end = map(program.instant, split(program.shared("gaps", 2), 1, 1))
        held, slopes, u, y, present, restarts = Signals.read(program.read, dynamics, bank)
        belief.mark_origin()
        belief.restart(restarts)
        point = Point(start, None, held, slopes, p)
        account = predictor.predict(point, end)
        unfinished = program.variable(account.unfinished, constant=True)
        # This makes the later rows quick, and keeps them from passing for results.
        belief.mean.columns(0).put(ca.if_else(unfinished, float("nan"), program.load(belief.mean.first)))

        point = point.replace(t=end, x=belief.own_mean(), u=u)
        expected = corrector.expect(point)
        bounds = cuts(program, dynamics, point)
        residuals = program.variable(bank.wrapped(y - expected.values))
        innovations = program.variable(residuals / ca.sqrt(expected.variances), constant=True)
        used = program.variable(present * ca.logic_not(ca.fabs(innovations) > gates), constant=True)
        mass = log_mass(belief, bounds)
        evidence = corrector.update(residuals, used)
        log_likelihood = evidence.log_likelihood + log_mass(belief, bounds) - mass
        evidence = Evidence(log_likelihood, evidence.whitened, evidence.sds)
        if variant.linked or moments.points == "held":
            # The smoother solves with the factor, and the usual sigma points are those of Cholesky's.
            triangulate(variable(program, belief.factor), out=belief.factor)
        sizes = row_sums(lambda variance, mean: variance + mean, squared_lengths(belief.factor), belief.mean)
        status = ca.fmax(unfinished, 1 - finite(column(read(sizes), evidence.log_likelihood)))
        if variant.prior:
            program.write("figures", status, evidence.log_likelihood, *_scores(program, evidence))
        else:
            sharpening = ca.mmax(ca.if_else(used, expected.variances / expected.error_variances, 0))
            figures = evidence.log_likelihood, account.longest, account.forced, sharpening, predictor.steps
            program.write("figures", status, *figures, innovations, ca.sqrt(expected.variances), used)
            if variant.linked:
                belief.write("linked")
            else:
                mean, cov = variable(program, belief.mean), belief.factor @ belief.factor.T
                confine(mean, cov, dynamics, point)
                write_rows("means", mean)
                write_rows("covs", cov)
    if not variant.prior:
        write_rows("last", belief.mean.columns(0, states))
        write_rows("last", belief.own_factor)
    return program.compile()


def _scores(program: Program, evidence: Evidence) -> list[Symbolic]:
    """Return the log-likelihood's slope, and the values whose products add up to Fisher's information."""
    residuals, sds = (program.tangent(each) / evidence.sds for each in (evidence.whitened * evidence.sds, evidence.sds))
    return [program.tangent(evidence.log_likelihood), residuals, 2**0.5 * sds]

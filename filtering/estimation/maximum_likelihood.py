"""Maximum likelihood, with an honest verdict on the result."""

from __future__ import annotations

import dataclasses
import itertools
import math
from collections.abc import Iterator, Sequence
from concurrent.futures import Executor

import numpy as np

from ...engine import checks
from ...engine.checks import Array
from ...engine.compiler import thread_count
from ...engine.errors import InputError, listing, warn
from ...engine.parallel import each as each_job
from ...engine.parallel import own_threads
from ...engine.progress import progress_bar, scaled
from ..diagnostics import band_width, misfits
from ..filter import Filter
from ..readings import silent_sensors, stale_warnings
from ..recursion import Pass, Recursion
from . import held_inputs
from .findings import FitDoubt
from .parameters import Free
from .profiles import profile_end
from .records import Logs, Placement, Recording, labelled, records_of
from .result import Fit
from .search import Search
from .starts import HIGHER
from .verdict import Peak

_GATING_ROUNDS = 4
_LEVEL = 0.95
# With more fitted values than this for each reading, a fitted noise is too low by a tenth.
_CROWDED = 0.2
_MOST_INCIDENTS = 6
# So many experiments at most are checked against the mixture filter, which can take seconds for each.
_MOST_OPINIONS = 3


def fit(
    filter: Filter,
    log: Logs,
    free: Free,
    *,
    each: Sequence[str] = (),
    starts: int = 12,
    iterations: int = 200,
    profile: bool | Sequence[str] = False,
    seed: int | None = None,
    threads: int | None = None,
    executor: Executor | None = None,
    progress: bool = False,
) -> Fit:
    """Find the parameters that make the logs most likely.

    A Gaussian filter's likelihood is climbed by its gradient, which also goes through the times at which the model
    switches. That of any other filter is noisy, and a smooth surface is fitted to some hundreds of its values.

    Gates are open during the search. Readings that they reject at the optimum are then left out, and the
    search goes on, so that no model can win by rejecting the data.

    Parameters
    ----------
    filter : Filter
        Its model's parameter values are the first guess.
    log : DataFrame, or several
        One for each experiment: as a list, as a dict by name, or as ``log.groupby(column)``. Each starts at the prior.
    free : sequence of str, or mapping of str to (min, max)
        The parameters to fit. Bound at zero those that are positive, as that also sets their scale.
    each : sequence of str
        Those of `free` that get a value for each experiment. The others are shared.
    starts : int
        Searches in the first round: one from the guess, and the others from decades around it. Further rounds follow
        while they find higher peaks. With 1, the fit is just the peak that the guess leads to.
    iterations : int
        The most steps of one search.
    profile : bool or sequence of str
        Take the intervals of all parameters, or of these, from the profile likelihood. That needs a Gaussian filter.
    seed : int, optional
        For a noisy likelihood. By default the filter's own.
    threads : int, optional
        By default one for each processor.
    executor : concurrent.futures.Executor, optional
        Runs the starts and the experiments, in place of the threads. The result depends on neither.
    progress : bool

    Returns
    -------
    Fit
    """
    records = records_of(filter, log)
    layout = Placement.of(filter.model, free, each, records)
    starts, iterations = checks.count("starts", starts), checks.count("iterations", iterations, least=0)
    seed, threads = filter.recursion.seed if seed is None else checks.seed(seed), thread_count(threads)
    profiled = _profiled(layout, profile)
    with progress_bar(progress, 1, "Fitting") as shown, own_threads(1 if executor else threads, shown) as (pool, tick):
        search = Search(records, layout, iterations, seed, threads, pool, executor, tick)
        if profiled and not search.gaussian:
            raise InputError("A profile needs an extended or unscented filter. With particles, use sample_posterior.")
        peak = search.from_starts(layout.whole.start, starts)
        rejected = [np.zeros(each.rows.readings.shape, bool) for each in records]
        rounds = itertools.count(1)
        while True:
            runs = [record.run(params, seed) for record, params in zip(records, layout.params(peak.z))]
            before, rejected = rejected, [taken.track.rejected for _, taken in runs]
            settled = all(map(np.array_equal, before, rejected))
            if settled or next(rounds) == _GATING_ROUNDS:
                doubts = [] if settled else [FitDoubt.GATES_UNSETTLED(rounds=_GATING_ROUNDS)]
                return _result(filter, search, peak, records, runs, profiled, doubts)
            kept = list(map(Recording.without, records, rejected))
            search = dataclasses.replace(search, records=kept, tick=scaled(tick, 0))
            peak = search.from_starts(peak.z, starts)


def _profiled(layout: Placement, profile: bool | Sequence[str]) -> list[int]:
    names = layout.whole.names
    if isinstance(profile, bool):
        return list(range(len(names))) if profile else []
    wanted = [profile] if isinstance(profile, str) else profile
    wanted = {checks.choice("A name in profile", name, (*layout.own.names, *names)) for name in wanted}
    return [index for index, name in enumerate(names) if wanted & {name, name.partition("[")[0]}]


def _result(
    filter: Filter,
    search: Search,
    peak: Peak,
    records: Sequence[Recording],
    runs: list[tuple[Recursion, Pass]],
    profiled: list[int],
    doubts: Sequence[str],
) -> Fit:
    layout, coordinates = search.layout, search.layout.whole
    values, slopes = coordinates.values(peak.z)
    cov = peak.cov * slopes * slopes[:, None]
    intervals = peak.intervals(coordinates, band_width(_LEVEL))
    doubts = list(doubts)
    if profiled:
        peak, intervals[profiled], endless = _profiles(search, peak, profiled)
        doubts += endless
    readings = sum(int(np.sum(~np.isnan(taken.rows.readings) & ~taken.track.rejected)) for _, taken in runs)
    fitted = len(values) / max(readings, 1)
    estimates = {
        record.name: recursion.estimate(taken, epoch=record.epoch, fitted=fitted)
        for record, (recursion, taken) in zip(records, runs)
    }
    log_likelihood, error = sum(estimate.log_likelihood for estimate in estimates.values()), None
    if not search.gaussian:
        log_likelihood, error, noisy = search.log_likelihood(peak.z)
        doubts += noisy
    doubts += search.breakdowns_near(peak)
    if len(values) > max(_CROWDED * readings, layout.places.shape[1]):
        doubts.append(FitDoubt.CROWDED(values=len(values), readings=readings, share=1 - math.sqrt(max(1 - fitted, 0))))
    doubts += held_inputs.after_fit(search.likelihood, peak.z) if search.iterations else ()
    doubts += _second_opinion(records, runs) if search.gaussian and search.iterations else ()
    named = coordinates.named
    single = runs[0][0].given.model if len(runs) == 1 else None
    return Fit(
        params=named(values),
        se=named(np.sqrt(np.diag(cov))),
        cov=cov,
        intervals={name: (low, high) for name, (low, high) in zip(coordinates.names, intervals.tolist())},
        log_likelihood=log_likelihood,
        readings=readings,
        mc_se=None if peak.noise is None else named(peak.noise * slopes),
        log_likelihood_se=error,
        converged=peak.converged,
        model=single or filter.model.with_params(**layout.typical(values)),
        estimate=estimates[records[0].name],
        models={record.name: recursion.given.model for record, (recursion, _) in zip(records, runs)},
        estimates=estimates,
        warnings=warn([*peak.warnings(coordinates), *doubts, *_about_the_runs(records, runs, fitted)]),
    )


def _profiles(search: Search, peak: Peak, profiled: list[int]) -> tuple[Peak, Array, list[str]]:
    """Return the peak, which a profile may put in doubt, the (parameter, end) intervals, and warnings."""
    likelihood, names = search.likelihood.but(workers=None), search.layout.whole.names
    jobs = [(likelihood, peak, index, side, band_width(_LEVEL)) for index in profiled for side in (-1, 1)]
    ends, warnings = list(each_job(profile_end, jobs, search.workers)), []
    if (excess := max(end.excess for end in ends)) > HIGHER and peak.noise is None and not peak.complaint:
        peak = peak.replace(
            complaint=f"a profile found a log-likelihood that is {excess:.2g} higher. Give more starts."
        )
    if endless := {names[index]: None for (_, _, index, _, _), end in zip(jobs, ends) if math.isinf(end.value)}:
        warnings.append(FitDoubt.ENDLESS_PROFILE(names=listing(endless)))
    return peak, np.reshape([end.value for end in ends], (-1, 2)), warnings


def _about_the_runs(records: Sequence[Recording], runs: list[tuple[Recursion, Pass]], fitted: float) -> Iterator[str]:
    """Yield the first incidents of single experiments, and then what all innovations show together."""
    incidents = [
        labelled(record.name, message)
        for record, (recursion, taken) in zip(records, runs)
        for message in (*recursion.incidents(taken, fitted), *recursion.warnings(taken.state))
    ]
    yield from incidents[:_MOST_INCIDENTS] if len(runs) > 1 else incidents
    if len(runs) > 1 and (more := len(incidents) - _MOST_INCIDENTS) > 0:
        yield FitDoubt.MORE(count=more)
    bank, passes = runs[0][0].sensors, [taken for _, taken in runs]
    readings = np.vstack([taken.rows.readings for taken in passes])
    yield from (*silent_sensors(bank, readings), *stale_warnings(bank, readings))
    scores = np.vstack([np.where(taken.track.rejected, np.nan, taken.track.scores) for taken in passes])
    yield from misfits(bank, scores, fitted)


def _second_opinion(records: Sequence[Recording], runs: list[tuple[Recursion, Pass]]) -> list[str]:
    """Return a warning if one Gaussian will not do at the fitted values, in the experiments that bend most."""
    by_bend = sorted(zip(records, runs), key=lambda pair: -pair[1][1].track.bends.max())
    for record, (recursion, taken) in by_bend[:_MOST_OPINIONS]:
        if messages := recursion.second_opinion(recursion.first_state(), taken):
            return [labelled(record.name, message) for message in messages]
    return []

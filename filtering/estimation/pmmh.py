"""Particle marginal Metropolis-Hastings: the parameters' posterior, for any filter's likelihood."""

from __future__ import annotations

import functools
import math
from collections.abc import Callable, Sequence
from concurrent.futures import Executor
from dataclasses import dataclass, field
from typing import TYPE_CHECKING, NamedTuple

import numpy as np

from ...engine import checks, parallel, plotting
from ...engine.checks import Array
from ...engine.errors import InputError, warn
from ...engine.floats import TINY
from ...engine.progress import Progress, progress_bar, silent
from ...sde import Model
from ..algebra import root
from ..filter import Filter
from .findings import FitDoubt
from .parameters import Free
from .records import Logs, Placement, Recording, records_of
from .search import log_likelihood_at

if TYPE_CHECKING:
    import pandas
    from matplotlib.figure import Figure

# Near the best rate for a random walk, and a rate at which a chain has barely moved.
_TARGET_ACCEPTANCE, _LEAST_ACCEPTANCE = 0.2, 0.02
# The proposal's shape is learnt from the chain at this interval.
_RESHAPING = 50
_MOST_R_HAT = 1.1


@dataclass(frozen=True, kw_only=True, eq=False)
class Posterior:
    """Draws of the parameters.

    Attributes
    ----------
    samples : ndarray, shape (chain, draw, parameter)
    params, se : dict of str to float
        The posterior means and standard deviations.
    r_hat : dict of str to float
        The spread of all draws over that within half a chain. Near 1, the chains agree.
    acceptance : float
    log_likelihood : float
        The filter's estimate at the posterior mean.
    converged : bool
        Whether every `r_hat` is under 1.1.
    model : sde.Model
        The model at the posterior mean.
    seed : int
    warnings : tuple of str
    """

    samples: Array = field(repr=False)
    params: dict[str, float]
    se: dict[str, float]
    r_hat: dict[str, float]
    acceptance: float
    log_likelihood: float
    converged: bool
    model: Model = field(repr=False)
    seed: int
    warnings: tuple[str, ...]

    def to_pandas(self) -> pandas.DataFrame:
        """Return the draws, indexed by chain and draw.

        Returns
        -------
        pandas.DataFrame
        """
        import pandas

        index = pandas.MultiIndex.from_product(
            [range(size) for size in self.samples.shape[:2]], names=["chain", "draw"]
        )
        return pandas.DataFrame(self.samples.reshape(len(index), -1), index, list(self.params))

    def plot(self) -> Figure:
        """Return a figure of each parameter's chains.

        Returns
        -------
        matplotlib.figure.Figure
        """
        figure, axes = plotting.panels(list(self.params), "Posterior draws")
        for axis, chains in zip(axes, self.samples.T):
            axis.plot(chains, linewidth=0.6)
        axes[-1].set_xlabel("draw")
        return figure


def sample_posterior(
    filter: Filter,
    log: Logs,
    free: Free,
    *,
    each: Sequence[str] = (),
    samples: int = 1000,
    chains: int = 2,
    log_prior: Callable[[dict[str, float]], float] | None = None,
    seed: int | None = None,
    executor: Executor | None = None,
    progress: bool = False,
) -> Posterior:
    """Sample the parameters by a random walk. With a particle filter, no approximation enters but the step.

    Each chain first spends `samples` more iterations on tuning its proposal, and discards them.

    Parameters
    ----------
    filter : Filter
        Its model's parameter values are the start. Use enough particles to keep the sd of its
        log-likelihood near 1 or below.
    log, free, each
        As for `fit`.
    samples : int
        Draws in each chain.
    chains : int
    log_prior : callable, optional
        The log-density of a dict of the free parameters. By default flat within the bounds.
    seed : int, optional
    executor : concurrent.futures.Executor, optional
        Runs the chains. The result does not depend on it.
    progress : bool

    Returns
    -------
    Posterior
    """
    records = records_of(filter, log)
    layout = Placement.of(filter.model, free, each, records)
    coordinates = layout.whole
    seed = checks.seed(seed)
    samples = checks.count("samples", samples, least=10)
    chains = checks.count("chains", chains)
    checks.memory("The draws", 2 * samples * chains * len(coordinates.names), "Ask for fewer.")
    target = _Density(records, layout, log_prior)
    with progress_bar(progress, 2 * samples * chains, "Sampling") as tick:
        job, results = functools.partial(_chain, target, samples, seed, silent if executor else tick), []
        for result in parallel.each(job, ((chain,) for chain in range(chains)), executor):
            results.append(result)
            tick(2 * samples if executor else 0)
    draws = np.array([chain.draws for chain in results])
    acceptance = float(np.mean([chain.acceptance for chain in results]))
    named = coordinates.named
    halves = draws[:, : samples // 2 * 2].reshape(2 * chains, samples // 2, -1)
    r_hat = np.sqrt(1 + halves.mean(axis=1).var(axis=0, ddof=1) / (halves.var(axis=1).mean(axis=0) + TINY))
    converged, means = bool(r_hat.max() < _MOST_R_HAT and acceptance > _LEAST_ACCEPTANCE), draws.mean(axis=(0, 1))
    model = records[0].recursion.given.model if len(records) == 1 else filter.model
    doubts = [] if converged else [FitDoubt.CHAINS_DISAGREE(r_hat=r_hat.max(), acceptance=acceptance)]
    if causes := [cause for chain in results for cause in chain.breakdowns]:
        doubts.append(FitDoubt.BREAKDOWNS(count=len(causes), cause=causes[0]))
    return Posterior(
        samples=draws,
        params=named(means),
        se=named(draws.std(axis=(0, 1))),
        r_hat=named(r_hat),
        acceptance=acceptance,
        log_likelihood=target.log_likelihood(means, seed),
        converged=converged,
        model=model.with_params(**layout.typical(means)),
        seed=seed,
        warnings=warn(doubts),
    )


@dataclass(frozen=True)
class _Density:
    records: Sequence[Recording]
    layout: Placement
    log_prior: Callable[[dict[str, float]], float] | None

    def __call__(self, z: Array, seed: int) -> tuple[float, str]:
        """Return the log of the posterior's density, and why the filter broke down if it did."""
        values, slopes = self.layout.whole.values(z)
        prior = (self.log_prior(self.layout.whole.named(values)) if self.log_prior else 0) + np.log(slopes).sum()
        if not prior > -math.inf:
            return -math.inf, ""
        value, cause = log_likelihood_at(self.records, self.layout, z, seed, gated=True)
        return prior + value, cause

    def log_likelihood(self, values: Array, seed: int) -> float:
        """Return the log-likelihood at the parameters themselves, or raise the error that they lead to."""
        params = map(self.layout.own.named, values[self.layout.places])
        runs = [record.run(own, seed + place)[1] for place, (record, own) in enumerate(zip(self.records, params))]
        return sum(-math.inf if run.track.rejected.any() else run.state.log_likelihood for run in runs)


class _Chain(NamedTuple):
    """The draws after the warm-up, the share of proposals accepted, and the cause of each breakdown among them."""

    draws: Array
    acceptance: float
    breakdowns: list[str]


def _chain(target: _Density, samples: int, seed: int, tick: Progress, number: int) -> _Chain:
    random, z = np.random.default_rng([seed, number]), target.layout.whole.start
    density, _ = target(z, int(random.integers(2**62)))
    history = np.empty((2 * samples, len(z)))
    breakdowns = []
    if density == -math.inf:
        target.log_likelihood(target.layout.whole.values(z)[0], seed)
        raise InputError(
            "The first guess is impossible: its prior is zero, or the filter skips a reading. "
            "Give better values, and model outliers with dof in place of a gate."
        )
    shape, size, accepted = 0.1 * np.eye(len(z)), 1.0, 0
    for index in range(2 * samples):
        proposal = z + size * shape @ random.standard_normal(len(z))
        proposed, cause = target(proposal, int(random.integers(2**62)))
        moved = -random.exponential() < proposed - density
        if moved:
            z, density = proposal, proposed
        history[index] = z
        if index >= samples:
            accepted += moved
            breakdowns += [cause] if cause else []
        else:
            size *= math.exp((moved - _TARGET_ACCEPTANCE) * 2 / math.sqrt(index + 10))
            recent = history[index // 2 : index + 1]
            if (index + 1) % _RESHAPING == 0 and len(np.unique(recent, axis=0)) > 3 * len(z):
                learnt = root(np.atleast_2d(np.cov(recent.T)) + 1e-3 * shape @ shape.T)
                size, shape = size * np.linalg.norm(shape) / np.linalg.norm(learnt), learnt
        tick(1)
    return _Chain(target.layout.whole.values(history[samples:])[0], accepted / samples, breakdowns)

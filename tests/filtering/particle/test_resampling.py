"""The resamplers, on their own."""

import functools

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from itokit.engine.compiler import Job, Routine
from itokit.filtering.particle.resampling import RESAMPLERS, Resampler, systematic


@functools.cache
def compiled(method):
    routine = Routine()
    weights, x, copies = (routine.field(name, "given", per="particles") for name in ("weights", "x", "copies"))
    Resampler(routine, routine.field("random", "given", 3)).resample(method, weights, x, copies)
    return routine.finished()


def copies(method, weights, draws):
    """Return, as (draw, particle), how often each particle is picked."""
    count = len(weights)
    binding = Job(compiled(method), {"weights": weights, "x": np.arange(count)}, {"particles": count}).bound()
    found = []
    for draw in range(draws):
        binding.fill({"random": [1, 2, draw]})
        assert binding.call() == 0
        found.append(np.bincount(binding.arrays["copies"].astype(int), minlength=count))
    return np.array(found)


@pytest.mark.parametrize(
    ("method", "variances"),
    [
        ("systematic", [0.24, 0.16, 0.16, 0.24]),
        ("stratified", [0.24, 0.24 + 0.16, 0.16 + 0.24, 0.24]),
        ("residual", 2 * np.array([0.2, 0.4, 0.1, 0.3]) * [0.8, 0.6, 0.9, 0.7]),
        ("multinomial", 4 * np.array([0.1, 0.2, 0.3, 0.4]) * [0.9, 0.8, 0.7, 0.6]),
    ],
)
def test_resamplers_are_unbiased_and_vary_as_their_kind_does(method, variances):
    weights = np.array([0.1, 0.2, 0.3, 0.4])
    counts = copies(method, 7 * weights, 20_000)
    assert (abs(counts.mean(axis=0) - 4 * weights) < 4 * counts.std(axis=0) / np.sqrt(20_000)).all()
    assert counts.var(axis=0) == pytest.approx(variances, rel=0.05)


@given(st.lists(st.sampled_from([0, 1e-300, 0.1, 1, 7]), min_size=1, max_size=20).filter(lambda w: max(w) > 0.01))
def test_resamplers_fill_every_place_with_a_living_particle(weights):
    weights = np.array(weights, dtype=float)
    for method in RESAMPLERS:
        counts = copies(method, weights, 3)
        assert (counts.sum(axis=1) == len(weights)).all() and not counts[:, weights == 0].any()
    parents = systematic(weights, 37, np.random.default_rng(len(weights)))
    assert len(parents) == 37 and weights[parents].min() > 0

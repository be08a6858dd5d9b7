"""The resamplers, on their own."""

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from itokit.filtering.particle.resampling import RESAMPLERS


@pytest.mark.parametrize("resample", RESAMPLERS.values())
@pytest.mark.parametrize("count", [4, 7])
def test_resamplers_are_unbiased(resample, count):
    weights, random = np.array([0.1, 0.2, 0.3, 0.4]), np.random.default_rng(1)
    counts = np.array([np.bincount(resample(weights, count, random), minlength=4) for _ in range(5000)])
    assert (abs(counts.mean(axis=0) - count * weights) < 4 * counts.std(axis=0) / np.sqrt(5000)).all()


@given(
    st.lists(st.sampled_from([0, 1e-300, 0.1, 1, 7]), min_size=1, max_size=20).filter(lambda w: max(w) > 0.01),
    st.integers(1, 50),
)
def test_resamplers_fill_every_place_with_a_living_particle(weights, count):
    for resample in RESAMPLERS.values():
        parents = resample(np.array(weights, dtype=float), count, np.random.default_rng(count))
        assert len(parents) == count and np.array(weights)[parents].min() > 0

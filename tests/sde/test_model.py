import pickle

import numpy as np
import pytest

from itokit import sde


def drift_of(function, states=2, **options):
    return sde.Model(function, states=states, **options)


def test_a_flat_diffusion_is_not_broadcast():
    with pytest.raises(sde.InputError, match=r"shape \(2,\).*\(2, 1\).*\(2, 2\)"):
        sde.Model(lambda t, x, u, p: -x, lambda t, x, u, p: [1, 2], states=2)


@pytest.mark.parametrize(
    "options",
    [
        {"states": ["a", "a"]},
        {"states": 0},
        {"states": 10**6},
        {"bounds": {"x3": (0, 1)}},
        {"bounds": {"x1": (1, 0)}},
        {"params": {"k": np.nan}},
        {"calculus": "Ito's"},
    ],
)
def test_bad_settings_are_refused(options):
    with pytest.raises(sde.InputError):
        drift_of(lambda t, x, u, p: -x, **options)


def test_parameters_change_on_a_copy_and_models_pickle():
    model = drift_of(lambda t, x, u, p: -p["k"] * x, params={"k": 1})
    other = pickle.loads(pickle.dumps(model.with_params(k=3)))
    assert (model.drift(0, [1, 2]).tolist(), other.drift(0, [1, 2]).tolist()) == ([-1, -2], [-3, -6])

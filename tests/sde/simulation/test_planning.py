import numpy as np
import pytest

from itokit import sde

PAPER = sde.PathAccuracy(constant=1, time_scale=1)


def model_with(noise, scale=1):
    return sde.Model(
        lambda t, x, u, p: np.array([x[1], -np.sin(x[0])]) / scale,
        lambda t, x, u, p: np.array(noise(x), dtype=object) / np.sqrt(scale),
        states=2,
    )


def crossed(x):
    return [[0, 0.2 * x[1]], [0.4 * x[0], 0.3]]


@pytest.mark.parametrize(("order", "paper_q"), [(1.0, 8), (1.5, 512), (2.0, 32768)])
def test_the_plan_meets_the_rule_with_about_the_papers_normals(order, paper_q):
    plan = sde.plan(model_with(crossed), [1, 0], 1 / 64, order=order, accuracy=PAPER)
    table = plan.to_pandas()
    assert (table["error"] <= 64 ** -(2 * order + 1)).all()
    assert table.loc["I(1,2)", "error"] == pytest.approx(64.0**-2 / (4 * 7 * plan.pieces))
    assert 1 <= plan.normals / (2 * (paper_q + 1)) <= 1.5


@pytest.mark.parametrize(
    ("noise", "kind", "most"),
    [(lambda x: np.eye(2), "additive", 4), (lambda x: [[x[1]], [x[0]]], "scalar", 2), (np.diag, "commutative", 4)],
)
@pytest.mark.parametrize("order", [1.0, 1.5, 2.0])
def test_simple_noise_skips_the_levy_areas(noise, kind, most, order):
    plan = sde.plan(model_with(noise), [1, 0], 1 / 64, order=order, accuracy=PAPER)
    assert (plan.noise, plan.pieces) == (kind, 1)
    assert plan.normals <= most


def test_the_plan_is_the_same_in_seconds_and_in_days():
    days, seconds = (sde.plan(model_with(crossed, scale), [1, 0], scale / 20) for scale in (1, 86400))
    assert days.normals == seconds.normals > 8
    assert seconds.time_scale == pytest.approx(86400 * days.time_scale)


def test_a_larger_constant_needs_fewer_normals():
    strict, loose = (sde.plan(model_with(crossed), [1, 0], 1e-3, accuracy=sde.PathAccuracy(c)) for c in (1, 100))
    assert strict.normals / loose.normals == pytest.approx(100, rel=0.01)


def test_a_plan_beyond_the_limit_is_refused_with_the_alternatives():
    with pytest.raises(sde.InputError, match=r"limit.*longer step.*lower order.*'law'"):
        sde.simulate(model_with(crossed), [1, 0], [0, 1], order=2, step=1e-4, accuracy="path")


@pytest.mark.parametrize(
    ("options", "message"), [({"accuracy": "path"}, "normals a step"), ({}, "would have about 262,144 terms")]
)
def test_a_large_model_at_a_high_order_is_refused_before_its_terms_are_derived(options, message):
    tangled = sde.Model(lambda t, x, u, p: -x, lambda t, x, u, p: np.sin(np.add.outer(x, np.roll(x, 1))), states=8)
    with pytest.raises(sde.InputError, match=message):
        sde.simulate(tangled, np.ones(8), [0, 1], order=3, step=1e-3, **options)


@pytest.mark.parametrize("order", [2.5, 3.0])
def test_the_highest_orders_plan_integrals_of_multiplicity_five_and_six(order):
    plan = sde.plan(model_with(crossed), [1, 0], 1 / 8, order=order, accuracy=PAPER)
    assert max(len(each.words[0]) for each in plan.integrals) == 2 * order
    assert max(each.error for each in plan.integrals) <= 8 ** -(2 * order + 1)
    assert plan.pieces == np.ceil(8 ** (2 * order - 1) / 28)


def test_variable_steps_keep_the_levy_areas_variance():
    area = sde.Model(lambda t, x, u, p: [0, 0], lambda t, x, u, p: np.diag([1, x[0]]), states=2)
    times = np.array([0, 0.3, 0.3 + 1e-9, 1])
    paths = sde.simulate(area, [0, 0], times, step=1, accuracy=sde.PathAccuracy(1e-3), paths=100_000, seed=1)
    assert paths.states[..., 1].var(axis=0) == pytest.approx(times**2 / 2, rel=0.03)

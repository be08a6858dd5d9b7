"""Strong orders against references that use none of the schemes: on a given path, and on the sampler's own."""

import numpy as np
import pytest
from scipy.linalg import expm

from itokit import sde
from itokit.engine.compiler import random_key, standard_normals

INTERVALS, PATHS = 2**12, 200
STEPS = 2.0 ** -np.arange(3, 7)
LEAST_SLOPES = {1.0: 0.85, 1.5: 1.35, 2.0: 1.85}


def wiener(kind, noises):
    if kind == "seeded":
        return sde.WienerPath(noises, 1, step=1 / INTERVALS, paths=PATHS, seed=1)
    increments = np.random.default_rng(2).normal(size=(PATHS, INTERVALS, noises)) / np.sqrt(INTERVALS)
    return sde.WienerPath.from_increments(increments, step=1 / INTERVALS)


def along_the_path(field, x0, noise):
    """Solve the Stratonovich equation along each straight piece, by the classical Runge-Kutta rule."""
    x, h = np.tile(np.array(x0, dtype=float)[:, None], PATHS), noise.step
    for index, rise in enumerate(noise.increments.transpose(1, 2, 0)):
        slopes = [0]
        for share in (0, 0.5, 0.5, 1):
            slopes.append(field((index + share) * h, x + share * slopes[-1], h, rise))
        x = x + (slopes[1] + 2 * slopes[2] + 2 * slopes[3] + slopes[4]) / 6
    return x.T


def linear_case(linear):
    model, a, b = linear
    corrected = a - (b @ b).sum(axis=0) / 2
    return model, [1, 0.5, -1], lambda t, x, h, rise: corrected @ x * h + np.einsum("kij,jn,kn->in", b, x, rise)


def nonlinear_case(linear):
    def drift(t, x, u=None, p=None):
        return [x[1] - 0.5 * x[0] + np.sin(2 * t), -np.sin(x[0]) - 0.3 * x[1]]

    def noise(t, x, u=None, p=None):
        return [
            [0.6 * np.cos(x[1]), 0.3 * x[0], 0.2 * t + 0 * x[0]],
            [0.3 * x[1], 0.6 * np.sin(x[0] + t), 0.4 * np.cos(x[0])],
        ]

    def field(t, x, h, rise):
        return np.array(drift(t, x)) * h + (np.array(noise(t, x)) * rise).sum(axis=1)

    return sde.Model(drift, noise, states=2, calculus="stratonovich"), [0.8, -0.5], field


def pendulum_case(noises):
    """Two noises do not commute."""

    def drift(t, x, u=None, p=None):
        return [x[1] + 0.5 * np.sin(2 * t), -np.sin(x[0]) - 0.3 * x[1]]

    def noise(t, x, u=None, p=None):
        return [row[:noises] for row in ([0.5 * np.cos(x[1]), 0.3 * x[0]], [0.5 * np.sin(x[0]), 0.4 + 0 * x[0]])]

    def field(t, x, h, rise):
        return np.array(drift(t, x)) * h + (np.array(noise(t, x)) * rise).sum(axis=1)

    return sde.Model(drift, noise, states=2, calculus="stratonovich"), [0.8, -0.5], field


def slope(model, x0, reference, order, noise_for):
    runs = [sde.simulate(model, x0, [0, 1], order=order, step=h, noise=noise_for(h)) for h in STEPS]
    errors = [np.linalg.norm(run.states[:, -1] - reference, axis=1).mean() for run in runs]
    return np.polyfit(np.log(STEPS), np.log(errors), 1)[0]


@pytest.mark.slow
@pytest.mark.parametrize("kind", ["seeded", "given"])
@pytest.mark.parametrize("case", [linear_case, nonlinear_case])
def test_strong_orders_need_and_use_the_areas(linear, case, kind):
    model, x0, field = case(linear)
    noise = wiener(kind, len(model.noises))
    reference = along_the_path(field, x0, noise)

    def without_areas(h):
        return sde.WienerPath.from_increments(
            noise.increments.reshape(PATHS, round(1 / h), -1, len(model.noises)).sum(2), h
        )

    for order, least in LEAST_SLOPES.items():
        slopes = [slope(model, x0, reference, order, given) for given in (lambda h: noise, without_areas)]
        print(case.__name__, kind, order, np.round(slopes, 2))
        assert slopes[0] >= least
        assert slopes[1] < LEAST_SLOPES[1.0]


@pytest.mark.slow
@pytest.mark.parametrize("noises", [1, 2])
def test_the_highest_orders(noises):
    (model, x0, field), noise = pendulum_case(noises), wiener("given", noises)
    reference = along_the_path(field, x0, noise)
    slopes = [slope(model, x0, reference, order, lambda h: noise) for order in (2.5, 3.0)]
    print(noises, np.round(slopes, 2))
    assert 2.3 <= slopes[0] < 2.8 <= slopes[1]


def behind_the_seed(seed, pieces, paths, fine=32):
    """Return Brownian paths of two noises whose first four Legendre normals on each piece are the sampler's."""
    drawn = standard_normals(pieces * 8, paths, key=random_key(seed, "paths")).reshape(pieces, 4, 2, paths)
    edges = np.linspace(-1, 1, fine + 1)
    polynomials = [np.sqrt(2 * j + 1) * np.polynomial.Legendre.basis(j).integ()(edges) for j in range(4)]
    basis = np.diff(polynomials) * np.sqrt(fine) / 2
    rises = np.random.default_rng(seed).normal(size=(paths, pieces, fine, 2))
    rises += np.linalg.pinv(basis) @ (drawn.transpose(3, 0, 1, 2) - basis @ rises)
    return sde.WienerPath.from_increments(rises.reshape(paths, -1, 2) / np.sqrt(pieces * fine), 1 / (pieces * fine))


@pytest.mark.slow
@pytest.mark.parametrize(
    ("order", "counts"),
    [(1.0, (32, 128, 256)), (1.5, (8, 16, 32)), (2.0, (4, 8, 16)), (2.5, (3, 6, 10)), (3.0, (3, 5, 7))],
)
def test_seeded_runs_have_the_strong_order_from_end_to_end(order, counts):
    """The reference follows a path that the run never saw, in short steps of an order that the tests above check."""
    (model, x0, _), paths = pendulum_case(2), 64

    def error(steps, constant):
        options = {"order": order, "step": 1 / steps, "accuracy": sde.PathAccuracy(constant, time_scale=1)}
        ours = sde.simulate(model, x0, [0, 1], paths=paths, seed=steps, **options).states[:, -1]
        noise = behind_the_seed(steps, steps * sde.plan(model, x0, **options).pieces, paths)
        exact = sde.simulate(model, x0, [0, 1], order=2, step=1 / 1024, noise=noise).states[:, -1]
        return np.linalg.norm(ours - exact, axis=1).mean()

    errors = [error(steps, 1) for steps in counts]
    found = -np.polyfit(np.log(counts), np.log(errors), 1)[0]
    print(order, round(found, 2))
    assert found >= order - 0.2
    # With one piece to a step. At order 1.0 and these steps, the scheme's own error still hides most of that.
    assert error(counts[-1], 1e12) > (3 if order > 1 else 1.2) * errors[-1]


@pytest.mark.slow
@pytest.mark.parametrize(("states", "noises"), [(1, 3), (3, 1)])
def test_one_state_or_one_noise_keeps_the_full_order(states, noises):
    gains, noise = np.array([0.4, 0.5, 0.6]).reshape(states, noises), wiener("seeded", noises)
    model = sde.Model(lambda t, x, u, p: -x, lambda t, x, u, p: gains * x[:, None], states=states)
    exact = np.exp(-1 - (gains**2).sum(axis=1) / 2 + noise.increments.sum(axis=1) @ gains.T)
    for order, least in LEAST_SLOPES.items():
        assert slope(model, np.ones(states), exact, order, lambda h: noise) >= least


def test_the_inner_integral_comes_first():
    model = sde.Model(lambda t, x, u, p: [0, 0], lambda t, x, u, p: np.diag([1, x[0]]), states=2)
    noise = sde.WienerPath.from_increments([[[2, 0], [0, 3]]], step=0.5)
    paths = sde.simulate(model, [0, 0], [0, 1], order=1, step=1, noise=noise)
    assert (paths.states[0, -1].tolist(), paths.accuracy) == ([2, 6], "path")


def test_steps_off_the_grid_follow_the_straight_pieces(linear):
    model, a, b = linear
    rises = np.array([[0.3, -0.5], [-0.4, 0.2]])
    exact = np.ones(3)
    for rise in rises:
        exact = expm((a - (b @ b).sum(axis=0) / 2) * 0.5 + np.tensordot(rise, b, 1)) @ exact
    noise = sde.WienerPath.from_increments(rises[None], step=0.5)
    ours = sde.simulate(model, np.ones(3), [0, 0.123, 1], order=2, step=1e-3, noise=noise).states[0, -1]
    assert ours == pytest.approx(exact, abs=1e-3)


def test_in_law_only_the_increments_are_followed():
    model, noise = sde.Model(lambda t, x, u, p: 0, lambda t, x, u, p: 2, states=1), wiener("seeded", 1)
    paths = sde.simulate(model, 0, [0, 1], step=0.1, noise=noise, accuracy="law")
    assert paths.states[:, -1] == pytest.approx(2 * noise.increments.sum(axis=1))


def test_the_error_floor_is_the_area_that_the_path_misses():
    fine = sde.WienerPath(2, 2, step=2**-10, paths=2000, seed=1).increments

    def area(rises):
        return ((rises[..., 0].cumsum(axis=1) - rises[..., 0] / 2) * rises[..., 1]).sum(axis=1)

    coarse = sde.WienerPath.from_increments(fine.reshape(2000, 16, -1, 2).sum(axis=2), step=1 / 8)
    assert np.std(area(fine) - area(coarse.increments)) == pytest.approx(coarse.error_floor, rel=0.06)


@pytest.mark.parametrize(("noises", "duration", "message"), [(2, 0.5, "covers a time of 0.5"), (3, 1, "shape")])
def test_a_path_that_does_not_fit_is_refused(linear, noises, duration, message):
    with pytest.raises(sde.InputError, match=message):
        sde.simulate(linear[0], np.ones(3), [0, 1], noise=sde.WienerPath(noises, duration))


@pytest.mark.slow
def test_the_study_finds_the_orders_and_a_step_for_the_tolerance(linear):
    model, x0, field = linear_case(linear)
    study = sde.convergence(model, x0, 1, tolerance=3e-3, seed=1)
    assert list(study.slopes.values()) == pytest.approx([0.5, 1, 1.5, 2], abs=0.25)
    noise = wiener("given", 2)
    ours = sde.simulate(model, x0, [0, 1], step=study.steps_for_tolerance[1.5], noise=noise).states[:, -1]
    assert 1e-4 < np.sqrt(np.mean(np.sum((ours - along_the_path(field, x0, noise)) ** 2, axis=1))) < 3e-3
    assert len(study.to_pandas()) == 20 and len(study.plot().axes) == 2

"""The exponential scheme, on stiff models and for its order."""

import itertools

import numpy as np
import pytest
from scipy.linalg import expm, solve_continuous_lyapunov

from itokit import sde
from itokit.sde.schemes.exponential import ExponentialScheme
from itokit.sde.schemes.steps import Stepping
from itokit.sde.schemes.trial import OpenLoop
from itokit.sde.timeline import Timeline


def second_moments(a, noises, x0, until):
    """E[x x'] of dx = a x dt + sum(b x dW), exactly."""
    eye = np.eye(len(a))
    generator = np.kron(a, eye) + np.kron(eye, a) + sum(np.kron(b, b) for b in noises)
    return (expm(until * generator) @ np.kron(x0, x0)).reshape(eye.shape)


def test_robertsons_kinetics_keep_their_mass(model):
    def kinetics(x):
        slow, back, fast = 0.04 * x[0], 1e4 * x[1] * x[2], 3e7 * x[1] ** 2
        return [back - slow, slow - back - fast, fast]

    paths = sde.simulate(model(kinetics, states=3, positive=[1, 2, 3]), [1, 0, 0], [0, 40])
    assert (paths.scheme, paths.steps < 3000) == ("exponential", True)
    assert paths.states[0, -1, :2] == pytest.approx([0.715827, 9.18553e-6], rel=1e-3)
    assert paths.states[0, -1].sum() == pytest.approx(1, abs=1e-12)


def test_a_motor_heats_up_in_few_steps(model, assert_mean):
    def motor(x):
        return [1000 * (12 - x[0] - 0.05 * x[1]), 50 * x[0] - x[1], (2 * x[0] ** 2 - x[2]) / 10]

    paths = sde.simulate(model(motor, lambda x: [[3, 0], [0, 1], [0, 0]], 3), [0, 0, 0], [0, 30], paths=2000, seed=1)
    assert paths.steps < 3000
    assert_mean(paths.states[:, -1, 2], 22.63, share=0.0005)


@pytest.mark.slow
@pytest.mark.parametrize(("stiffness", "step"), [(1e4, None), (1e2, 0.05), (1e4, 0.05), (1e6, 0.05), (1e8, 0.05)])
def test_a_noise_that_depends_on_a_fast_state_has_its_moments_at_any_stiffness(model, assert_mean, stiffness, step):
    a = np.array([[-stiffness, stiffness / 2, 0], [1, -1, 0], [0, 0, 0]])
    b = np.array([[[0, 0, np.sqrt(stiffness) / 2], [0] * 3, [0] * 3], [[0] * 3, [0.8, 0, 0.1], [0] * 3]])
    linear = model(lambda x: a[:2, :2] @ x, lambda x: (b[:, :2, :2] @ x + b[:, :2, 2]).T, 2)
    paths = sde.simulate(
        linear, [0, 1], [0, 2], scheme="exponential" if step else "auto", step=step, paths=200_000, seed=1
    )
    x = paths.states[:, -1]
    assert paths.steps < 1000
    assert_mean(x[:, :, None] * x[:, None], second_moments(a, b, [0, 1, 1], 2)[:2, :2])


@pytest.mark.slow
@pytest.mark.parametrize(("nodes", "scale"), [(8, 81), pytest.param(50, 2601, marks=pytest.mark.slow)])
def test_the_heat_equation_has_lyapunovs_variance(model, last, assert_mean, nodes, scale):
    a = scale * (np.eye(nodes, k=1) + np.eye(nodes, k=-1) - 2 * np.eye(nodes))
    x = last(model(lambda x: a @ x, lambda x: np.eye(nodes), nodes), np.zeros(nodes), 10, 40_000)
    assert_mean(x**2, np.diag(solve_continuous_lyapunov(a, -np.eye(nodes))))


def test_only_the_terms_that_a_model_has_count_against_the_limit(model):
    own_noises = model(lambda x: -x, lambda x: np.diag(0.1 * x), 40)
    assert len(sde.plan(own_noises, np.ones(40), 0.1, order=2.0, accuracy="law").integrals) < 300
    shared_noises = model(lambda x: -x, lambda x: [np.sin(x[0] + np.arange(30))])
    with pytest.raises(sde.InputError, match="more than 20,000 terms"):
        sde.plan(shared_noises, 0, 0.1, accuracy="law")


@pytest.mark.slow
def test_the_slope_in_law_is_two_on_a_nonlinear_model_whose_noises_do_not_commute(model):
    """In y = sinh(x) the model is not linear, but the moments of arcsinh(y) are those of the linear x."""
    a = np.array([[-0.5, 1.0], [-1.0, -0.3]])
    b = np.array([[[0.2, 0.4], [0, -0.2]], [[0, 0], [0.5, 0.1]]])

    def noise(y):
        return np.sqrt(1 + y**2)[:, None] * (b @ np.arcsinh(y)).T

    def drift(y):
        x = np.arcsinh(y)
        return np.sqrt(1 + y**2) * (a @ x) + y * ((b @ x) ** 2).sum(axis=0) / 2

    curved, x0 = model(drift, noise, 2), np.array([0.8, -0.5])
    assert sde.plan(curved, np.sinh(x0), 0.1).noise == "non-commutative"

    def moments(y):
        x = np.arcsinh(y)
        return np.concatenate([x.mean(axis=-1), (x[:, None] * x).mean(axis=-1).ravel()])

    def bias(steps):
        """Paths and their shadows at half the step share their noise, so the difference is precise."""
        edges, nothing = np.array([0, 1.0]), np.zeros((1, 0))
        stepping = Stepping.of(ExponentialScheme(curved.dynamics, 1.5, "law"), nothing[0], adaptive=True)
        trials = OpenLoop(nothing[0], Timeline(edges, nothing, nothing), edges, np.sinh(x0)[:, None], threads=2)
        trial = trials(stepping, np.array([1 / steps]), 200_000, False)
        return np.linalg.norm(moments(trial.whole[-1]) - moments(trial.halves[-1]))

    biases = [bias(steps) for steps in (4, 8, 16)]
    assert [np.log2(one / other) for one, other in itertools.pairwise(biases)] == pytest.approx([2, 2], abs=0.3)
    y = sde.simulate(curved, np.sinh(x0), [0, 1], scheme="exponential", step=1 / 16, paths=400_000, seed=1).states[
        :, -1
    ]
    exact = np.append(expm(a) @ x0, second_moments(a, b, x0, 1))
    assert moments(y.T) == pytest.approx(exact, abs=0.003)


@pytest.mark.slow
def test_noise_that_only_a_fast_state_can_resolve_is_not_passed_off_as_right(model, last):
    power = model(lambda x: [-1000 * x[0], x[0] ** 2], lambda x: [[1], [0]], 2)
    assert last(power, [0, 0], 2, 2000)[:, 1].std() == pytest.approx(0.0005 * np.sqrt(4 / 1000), rel=0.06)


def test_the_exponential_scheme_does_not_claim_to_follow_a_path(model):
    with pytest.raises(sde.InputError, match="in law only"):
        sde.simulate(model(lambda x: -x), 1, [0, 1], scheme="exponential", accuracy="path")

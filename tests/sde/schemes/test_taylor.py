"""The general rule against the paper's printed schemes, and against exact moments."""

import itertools

import casadi as ca
import numpy as np
import pytest
from scipy.linalg import expm

from itokit import sde
from itokit.engine.compiler.formula import Formula, column, symbols
from itokit.sde.schemes.expansion import taylor_expansion
from itokit.sde.schemes.scheme import Point
from itokit.sde.schemes.taylor import TaylorScheme


def drift(t, x, sin):
    return [x[1] * sin(t + x[0]), -(x[0] ** 3) + t * x[1]]


def diffusion(t, x, sin):
    return [[sin(x[1]) + t, 0.3 * x[0] * x[1]], [x[0] ** 2, sin(t * x[0]) - x[1]]]


def printed_scheme(order, h, i0, i1, i00, i10, i01, i000, i0000):
    """Equations (4.18) and (4.35), by their labels in the paper's source, with Jacobians and Hessians."""
    t, x = ca.SX.sym("t"), ca.SX.sym("x", 2)
    a, b = ca.vertcat(*drift(t, x, ca.sin)), ca.blockcat(diffusion(t, x, ca.sin))

    def g(i, f):
        return ca.jacobian(f, x) @ b[:, i]

    def el(f):
        curvature = ca.vertcat(*(ca.trace(b @ b.T @ ca.hessian(f[k], x)[0]) for k in range(2)))
        return ca.jacobian(f, t) + ca.jacobian(f, x) @ a + curvature / 2

    def over(count, term):
        return sum(term(*indices) for indices in itertools.product(range(2), repeat=count))

    y = x + over(1, lambda i: b[:, i] * i0[i]) + h * a
    if order >= 1:
        y += over(2, lambda i, j: g(j, b[:, i]) * i00[j, i])
    if order >= 1.5:
        y += over(1, lambda i: g(i, a) * (h * i0[i] + i1[i]) - el(b[:, i]) * i1[i])
        y += over(3, lambda i, j, k: g(k, g(j, b[:, i])) * i000[k, j, i]) + h**2 / 2 * el(a)
    if order >= 2:
        y += over(2, lambda i, j: g(j, el(b[:, i])) * (i10[j, i] - i01[j, i]) - el(g(j, b[:, i])) * i10[j, i])
        y += over(2, lambda i, j: g(j, g(i, a)) * (i01[j, i] + h * i00[j, i]))
        y += over(4, lambda i, j, k, r: g(r, g(k, g(j, b[:, i]))) * i0000[r, k, j, i])
    return ca.Function("step", [t, x], [y])


@pytest.mark.parametrize("order", [0.5, 1.0, 1.5, 2.0])
def test_one_step_equals_the_printed_scheme(order):
    random, h = np.random.default_rng(3), 0.3
    given = i0, i1, i00, i10, i01, i000, i0000 = [random.normal(size=(2,) * k) for k in (1, 1, 2, 2, 2, 3, 4)]
    by_shape = {"w": i0, "ww": i00, "www": i000, "wwww": i0000, "t": np.array(h), "tt": np.array(h * h / 2)}
    by_shape |= {"wt": h * i0 + i1, "tw": -i1, "wwt": i01 + h * i00, "wtw": i10 - i01, "tww": -i10}

    def integral(word):
        return by_shape["".join("w" if i else "t" for i in word)][tuple(i - 1 for i in word if i)]

    model = sde.Model(lambda t, x, u, p: drift(t, x, np.sin), lambda t, x, u, p: diffusion(t, x, np.sin), states=2)
    scheme, x = taylor_expansion(model.dynamics, order), np.array([0.7, -0.4])
    ours = x + scheme.coefficients(0.2, x, [], [], []) @ [sum(map(integral, term)) for term in scheme.terms]
    assert ours == pytest.approx(printed_scheme(order, h, *given)(0.2, x).full().ravel(), rel=1e-12)


def second_moment_error(linear, order, steps):
    """The scheme's E[x x'] at T = 2 without sampling error, by Gauss-Hermite quadrature over its normals."""
    model, a, b = linear
    scheme, h, eye = TaylorScheme(model.dynamics, order, "law"), 2 / steps, np.eye(3)
    (normals,) = symbols(scheme.sampler.normals)
    nodes, masses = np.polynomial.hermite_e.hermegauss(5)
    grid = np.array(list(itertools.product(range(5), repeat=normals.numel()))).T
    integrals = Formula.of([normals], scheme.sampler.whole_step(h, normals))(nodes[grid])
    maps = eye[..., None] + np.einsum("itj,tn->ijn", scheme.expansion.coefficients(0, eye, [], [], []), integrals)
    one_step = np.einsum("ijn,kln,n->ikjl", maps, maps, (masses / masses.sum())[grid].prod(axis=0)).reshape(9, 9)
    exact = expm(2 * (np.kron(a, eye) + np.kron(eye, a) + sum(np.kron(each, each) for each in b)))
    return np.linalg.norm(np.linalg.matrix_power(one_step, steps) - exact)


@pytest.mark.parametrize(("order", "slope"), [(0.5, 1), (1.0, 1), (1.5, 2), (2.0, 2)])
def test_second_moments_converge_in_law(linear, order, slope):
    errors = [second_moment_error(linear, order, steps) for steps in (32, 128, 512)]
    assert -np.diff(np.log(errors)) / np.log(4) == pytest.approx([slope, slope], abs=0.05)


@pytest.mark.parametrize(("noises", "slope"), [(1, 3), pytest.param(2, 2, marks=pytest.mark.slow)])
@pytest.mark.parametrize("order", [2.5, 3.0])
def test_the_highest_orders_gain_in_law_only_without_areas(linear, order, noises, slope):
    _, a, b = linear
    model = sde.Model(lambda t, x, u, p: a @ x, lambda t, x, u, p: (b[:noises] @ x).T, states=3)
    errors = [second_moment_error((model, a, b[:noises]), order, steps) for steps in (128, 512)]
    assert -np.diff(np.log(errors)) / np.log(4) == pytest.approx([slope], abs=0.15)


@pytest.mark.parametrize("order", [2.5, 3.0])
def test_the_default_steps_count_no_word_twice(order):
    """With the flow, a step differs from the plain one only in the words of four zeros and more."""
    model = sde.Model(
        lambda t, x, u, p: drift(t, x, np.sin), lambda t, x, u, p: np.array(diffusion(t, x, np.sin))[:, :1], states=2
    )
    point = Point(ca.SX(0.2), ca.SX([0.7, -0.4]), column(), column(), column())

    def difference(h):
        plain, flowing = (TaylorScheme(model.dynamics, order, "law", flow) for flow in (False, True))
        integrals = plain.sampler.whole_step(ca.SX(h), ca.SX([0.9, -1.3]))
        first, second = (
            each.propose(None, point, ca.SX(h), integrals, column(), False)[0] for each in (plain, flowing)
        )
        return float(ca.evalf(ca.norm_2(first.x - second.x)))

    assert difference(0.01) / difference(0.005) == pytest.approx(16, rel=0.05)


@pytest.mark.slow
@pytest.mark.parametrize(("accuracy", "order"), [("law", 1.5), ("law", 2.0), ("path", 1.5), ("path", 2.0)])
def test_compiled_paths_have_the_exact_second_moments(linear, accuracy, order):
    model, a, b = linear
    eye, x0 = np.eye(3), np.array([1, 0.5, -1])
    exact = expm(np.kron(a, eye) + np.kron(eye, a) + sum(np.kron(each, each) for each in b)) @ np.kron(x0, x0)

    def worst(order):
        x = sde.simulate(model, x0, [0, 1], order=order, accuracy=accuracy, step=1 / 12, paths=50_000, seed=1)
        products = np.einsum("ni,nj->nij", x.states[:, -1], x.states[:, -1]).reshape(-1, 9)
        return (abs(products.mean(axis=0) - exact) / products.std(axis=0) * np.sqrt(len(products))).max()

    assert worst(order) < 4 < worst(1.0)


@pytest.mark.parametrize(
    ("noise", "areas"),
    [
        (lambda x: np.diag([1, x[0]]), 1),
        (lambda x: np.diag(np.sin(x)), 0),
        (lambda x: [[0.3 * x[0], 0.7 * x[0]], [0.1 * x[1], 0.9 * x[1]]], 0),
        (lambda x: [[1, 2], [3, 4]], 0),
        (lambda x: np.diag([1, np.where(x[0] > 1e12, x[0], 1)]), 1),
        (lambda x: np.diag([1, np.exp(-1e9 / x[0] ** 2)]), 1),
        (lambda x: np.diag([1, 1 + 1e-30 * x[0]]), 1),
    ],
)
def test_levy_areas_are_drawn_only_where_noises_do_not_commute(noise, areas):
    model = sde.Model(lambda t, x, u, p: -x, lambda t, x, u, p: noise(x), states=2)
    assert len(TaylorScheme(model.dynamics, 1.0, "law").sampler.areas) == areas

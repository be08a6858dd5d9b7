import warnings

import numpy as np
import pandas
import pytest
from filterpy.common import van_loan_discretization
from scipy import stats
from scipy.linalg import expm

from itokit import files, filtering, sde
from itokit.filtering import Prior, Sensor
from itokit.filtering.estimation.likelihood import Likelihood
from itokit.filtering.estimation.records import Placement, records_of

POSITIVE = (0, None)
PUBLISHED_SE = [0.000927, 0.000075, 7.66, 0.772, 0.0470, 0.00233, 0.131]


def likelihood_of(filter, log, free):
    """Return the likelihood, and the coordinates of the guess."""
    records = records_of(filter, log)
    layout = Placement.of(filter.model, free, (), records)
    return Likelihood(records, layout), layout.whole.start


def exact_armadillo(log, ro, ri, cw, ci, sw, sv, wall0):
    """A Kalman filter on the exact transition, with inputs that ramp."""
    a = np.array([[-(1 / ro + 1 / ri) / cw, 1 / ri / cw], [1 / ri / ci, -1 / ri / ci]])
    joint, dt = np.zeros((6, 6)), 1800 / 86400
    joint[:2, :2], joint[:2, 2:4], joint[2:4, 4:] = a, np.diag([1 / ro / cw, 1 / ci]), np.eye(2)
    step, noise = expm(joint * dt)[:2], van_loan_discretization(a, np.array([[sw], [0]]), dt)[1]
    inputs, mean, cov, total = log[["T_ext", "P_hea"]].to_numpy(), np.array([wall0, 26.7]), 0.01 * np.eye(2), 0
    for row, y in enumerate(log["T_int"]):
        if row:
            mean = step @ [*mean, *inputs[row - 1], *(inputs[row] - inputs[row - 1]) / dt]
            cov = step[:, :2] @ cov @ step[:, :2].T + noise
        miss, spread = y - mean[1], cov[1, 1] + sv**2
        total -= (miss**2 / spread + np.log(2 * np.pi * spread)) / 2
        mean, cov = mean + cov[1] * miss / spread, cov - np.outer(cov[1], cov[1]) / spread
    return total


@pytest.mark.slow
@pytest.mark.parametrize("kind", [filtering.ExtendedKalmanFilter, filtering.UnscentedKalmanFilter])
def test_armadillo_is_filtered_and_fitted_as_published(study, measured, kind):
    cell, log = study("armadillo"), files.read_log(measured("armadillo.csv")).loc[:415800]
    filter, published = kind(cell.model, cell.sensors, cell.prior), np.array([cell.model.params[n] for n in cell.free])
    with pytest.warns(sde.AccuracyWarning):
        assert filter.run(log).log_likelihood == pytest.approx(331.058, abs=0.005)
        held = kind(cell.model.with_hold("zero"), cell.sensors, cell.prior)
        assert held.run(log).log_likelihood == pytest.approx(115.29, abs=0.01)
        guess = dict(zip(cell.free, published * [2, 0.5, 0.5, 2, 2, 0.5, 2]))
        result = filtering.fit(filter.with_params(**guess), log, cell.free)
    assert result.converged
    assert list(result.params.values()) == pytest.approx(published, rel=2e-4)
    # The published errors are 2% to 7% above those from the exact curvature, which is checked next.
    assert list(result.se.values()) == pytest.approx(PUBLISHED_SE, rel=0.07)

    nudges, curvature = np.diag(0.02 * np.array(PUBLISHED_SE)), np.zeros((7, 7))
    for i, j in zip(*np.triu_indices(7)):
        corners = [
            a * b * exact_armadillo(log, *published + a * nudges[i] + b * nudges[j]) for a in (1, -1) for b in (1, -1)
        ]
        curvature[i, j] = curvature[j, i] = -sum(corners) / (4 * nudges[i, i] * nudges[j, j])
    assert list(result.se.values()) == pytest.approx(np.sqrt(np.diag(np.linalg.inv(curvature))), rel=2e-3)


def test_the_nile(table):
    from statsmodels.datasets import nile

    flow = nile.load_pandas().data
    level = sde.Model(lambda t, x, u, p: 0, lambda t, x, u, p: np.sqrt(p["q"]), states=1, params={"q": 1, "r": 1})
    gauge = Sensor("y", lambda t, x, u, p: x[0], lambda t, x, u, p: np.sqrt(p["r"]))
    first_reading = Prior(flow["volume"][0], lambda p: p["r"], start=1871)
    log = table(flow["year"][1:], y=flow["volume"].to_numpy()[1:])
    result = filtering.fit(
        filtering.ExtendedKalmanFilter(level, [gauge], first_reading), log, dict.fromkeys("qr", POSITIVE)
    )
    assert result.params == pytest.approx({"q": 1469.2, "r": 15098.5}, abs=0.1)
    assert (result.log_likelihood, result.converged) == (pytest.approx(-632.5456, abs=1e-4), True)


@pytest.mark.parametrize("kind", [filtering.ExtendedKalmanFilter, filtering.UnscentedKalmanFilter])
@pytest.mark.parametrize("order", [None, 1.5])
def test_gradients_are_those_of_the_likelihood(duffing_log, kind, order):
    model = sde.Model(
        lambda t, x, u, p: [x[1], -x[0] - p["k"] * x[0] ** 3 - 0.3 * x[1]],
        lambda t, x, u, p: [[0], [p["s"] * np.sqrt(1 + x[0] ** 2)]],
        states=2,
        params={"k": 1, "s": 0.4, "r": 0.1},
    )
    sensor = Sensor("y", lambda t, x, u, p: x[0], lambda t, x, u, p: p["r"])
    filter = kind(model, [sensor], Prior(lambda p: [p["k"], 0], sd=0.1), order=order, step=0.05)
    likelihood, z = likelihood_of(filter, duffing_log, {"k": (None, None), "s": POSITIVE, "r": (0, 1)})
    differences = [(likelihood(z + nudge).value - likelihood(z - nudge).value) / 2e-6 for nudge in 1e-6 * np.eye(3)]
    assert likelihood(z).gradient == pytest.approx(differences, rel=1e-5)


@pytest.mark.slow
@pytest.mark.parametrize("kind", [filtering.ExtendedKalmanFilter, filtering.UnscentedKalmanFilter])
@pytest.mark.parametrize(
    ("drift", "bounds", "options"),
    [
        (lambda x, k: [x[1] - k * x[0], -x[1]], None, {}),
        (lambda x, k: [np.sin(k * x[1]) - x[0], 1e4 * (x[0] - x[1])], None, {"scheme": "exponential", "step": 0.1}),
        (lambda x, k: [x[1] - k * x[0], -x[1]], {"x1": (0, None)}, {"step": 0.1}),
        (lambda x, k: [x[1], -k * np.sin(x[0])], None, {"tolerance": 1e-9}),
    ],
    ids=["linear", "stiff", "bounded", "adaptive"],
)
def test_gradients_through_every_kind_of_step(duffing_log, kind, drift, bounds, options):
    params = {"k": 0.7, "s": 0.4, "r": 0.3}
    model = sde.Model(
        lambda t, x, u, p: drift(x, p["k"]), lambda t, x, u, p: [[p["s"]], [0]], states=2, params=params, bounds=bounds
    )
    sensor = Sensor("y", lambda t, x, u, p: x[0] + 0.1 * x[1] ** 2, lambda t, x, u, p: p["r"])
    filter = kind(model, [sensor], Prior([1, 0], sd=lambda p: [p["r"], 0.2]), **options)
    likelihood, z = likelihood_of(filter, duffing_log.iloc[:30], dict.fromkeys(params, POSITIVE))
    differences = [(likelihood(z + nudge).value - likelihood(z - nudge).value) / 2e-5 for nudge in 1e-5 * np.eye(3)]
    assert likelihood(z).gradient == pytest.approx(differences, rel=1e-5)


@pytest.mark.slow
def test_a_stiff_model_is_fitted_between_distant_rows():
    model = sde.Model(
        lambda t, x, u, p: [np.tanh(x[1]) - 1e4 * x[0], -0.1 * x[1]],
        lambda t, x, u, p: [[0], [p["s"]]],
        states=2,
        params={"s": 0.1},
    )
    parts = model, [Sensor("y", lambda t, x, u, p: 1e4 * x[0], 0.01)], Prior([0, 0], sd=[0, 0.2])
    log = filtering.simulate_log(*parts, 2 * np.arange(200), seed=1)
    filter = filtering.ExtendedKalmanFilter(*parts, check=False)
    result = filtering.fit(filter.with_params(s=0.3), log, {"s": POSITIVE}, starts=1)
    assert result.converged and result.params["s"] == pytest.approx(0.1, abs=3 * result.se["s"])


@pytest.fixture
def constant(table):
    """Fit the level a*b + c and the sd s of 200 independent readings."""
    readings = np.random.default_rng(1).normal(3e6, 2e-2, 200)

    def fit(free, readings=readings, gate=None, **options):
        model = sde.Model(lambda t, x, u, p: 0, states=1, params={"a": 1, "b": 1, "c": 0, "s": 1, "unused": 1})
        level = Sensor("y", lambda t, x, u, p: p["a"] * p["b"] + p["c"], lambda t, x, u, p: p["s"], gate=gate)
        return filtering.fit(
            filtering.ExtendedKalmanFilter(model, [level], Prior(0)), table(range(200), y=readings), free, **options
        )

    return fit, readings


def test_parameters_of_very_different_sizes_have_their_closed_forms(constant):
    fit, readings = constant
    result, sd = fit({"c": (None, None), "s": POSITIVE}), readings.std()
    assert result.params["c"] == pytest.approx(readings.mean() - 1, abs=1e-5)
    assert result.params["s"] == pytest.approx(sd, rel=1e-4)
    assert result.se == pytest.approx({"c": sd / 200**0.5, "s": sd / 400**0.5}, rel=1e-3)


@pytest.mark.parametrize("quiet", [0, 2000, 10_000])
def test_a_long_log_gives_least_squares_however_late_its_input_begins(quiet):
    random, times = np.random.default_rng(0), np.arange(20_000.0)
    u = random.normal(size=len(times)) * (times >= quiet)
    log = pandas.DataFrame({"u": u, "y": 3 + 0.5 * u + random.normal(0, 0.2, len(u))}, times)
    model = sde.Model(lambda t, x, u, p: [0], states=1, inputs=["u"], params={"a": 1, "b": 4, "sd": 1})
    sensor = Sensor("y", lambda t, x, u, p: p["a"] + p["b"] * u[0], sd=lambda t, x, u, p: p["sd"])
    filter = filtering.ExtendedKalmanFilter(model, [sensor], Prior(0, sd=1))
    result = filtering.fit(filter, log, dict.fromkeys(model.params, POSITIVE))
    line = stats.linregress(u, log["y"])
    sd = np.std(log["y"] - line.slope * u)
    assert result.converged
    assert list(result.params.values()) == pytest.approx([line.intercept, line.slope, sd], rel=1e-5)


def test_parameters_that_trade_off_are_named(constant):
    fit, readings = constant
    with pytest.warns(sde.AccuracyWarning, match="cannot determine a, b, unused"):
        result = fit(dict.fromkeys(["a", "b", "s", "unused"], POSITIVE), readings - 2999997)
    assert not result.converged
    assert (result.se["a"], result.se["s"]) == (np.inf, pytest.approx(readings.std() / 20, rel=1e-3))


def test_a_bound_that_binds_is_named(constant):
    fit, readings = constant
    with pytest.warns(sde.AccuracyWarning, match="c ended on a bound"):
        result = fit({"c": (-1, 0.495), "s": POSITIVE}, readings - 2999998.5)
    assert result.converged and result.params["c"] == pytest.approx(0.495, abs=1e-5)


def test_a_search_that_stops_early_has_not_converged(constant):
    with pytest.warns(sde.AccuracyWarning) as caught:
        assert not constant[0]({"c": (None, None), "s": POSITIVE}, iterations=0).converged
    assert "not converged" in str(caught[0].message)


def test_gated_outliers_do_not_pull_the_fit(constant):
    fit, readings = constant
    with pytest.warns(sde.AccuracyWarning, match="skipped 1"):
        result = fit({"c": (None, None), "s": POSITIVE}, np.append(readings[1:] - 3e6, 5), gate=5)
    assert result.params["s"] == pytest.approx(readings[1:].std(), rel=1e-3)


@pytest.mark.slow
def test_particle_mcmc_finds_the_exact_posterior(walk, sensor, table):
    times, readings = np.arange(1, 9), np.array([1.2, 0.3, 2.5, 4.1, 2.2, 2.9, 0.4, 1.1])
    grid = np.linspace(0.2, 3, 300)
    density = [
        stats.multivariate_normal(cov=q**2 * np.minimum.outer(times, times) + np.eye(8)).pdf(readings) for q in grid
    ]
    mean = np.average(grid, weights=density)
    filter = filtering.ParticleFilter(walk, [sensor()], Prior(0, start=0), particles=200, step=1)
    result = filtering.sample_posterior(filter, table(times, y=readings), {"q": (0.2, 3)}, samples=1000, seed=1)
    sd = np.sqrt(np.average((grid - mean) ** 2, weights=density))
    assert result.converged
    # About one draw in ten is independent.
    assert (result.params["q"], result.se["q"]) == pytest.approx((mean, sd), abs=3 * sd / np.sqrt(200))
    assert result.to_pandas().shape == (2000, 1) and len(result.plot().axes) == 1


@pytest.mark.parametrize(
    ("q", "sd", "message"), [(1, 1, None), (0.3, 0.3, "too narrow"), (3, 3, "too wide"), (0.3, 1.5, "not white")]
)
def test_innovations_expose_a_wrong_model(walk, sensor, table, q, sd, message):
    random = np.random.default_rng(1)
    log = table(range(300), y=random.normal(size=300).cumsum() + random.normal(size=300))
    with warnings.catch_warnings(action="ignore"):
        estimate = filtering.ExtendedKalmanFilter(walk.with_params(q=q), [sensor(sd=sd)], Prior(0, 1)).run(log)
    assert message in " ".join(estimate.warnings) if message else not estimate.warnings


def test_whiteness_is_the_ljung_box_test(walk, sensor, table):
    from statsmodels.stats.diagnostic import acorr_ljungbox

    random = np.random.default_rng(2)
    log = table(range(100), y=random.normal(size=100).cumsum() + random.normal(size=100))
    estimate = filtering.ExtendedKalmanFilter(walk, [sensor()], Prior(0, 1)).run(log)
    expected = acorr_ljungbox(estimate.innovations[:, 0], lags=[10])["lb_pvalue"].item()
    assert estimate.diagnostics().loc["y", "whiteness_p"] == pytest.approx(expected, rel=0.02)

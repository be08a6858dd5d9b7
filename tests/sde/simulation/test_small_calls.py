"""The shortcuts that make a short run quick must change nothing that the user sees."""

import copy
import dataclasses
import pickle
import zlib
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from itokit import sde
from itokit.engine import checks
from itokit.engine.compiler import random_key
from itokit.sde.dynamics import Dynamics
from itokit.sde.invariants import conserved_totals
from itokit.sde.schemes.method import Method
from itokit.sde.schemes.stability import Suspects, plainly_stable, rate_bound, require_no_slow_growth
from itokit.sde.schemes.taylor import TaylorScheme
from itokit.sde.simulation import run
from itokit.sde.simulation.short import short_path
from itokit.sde.timeline import Timeline, step_counts

# The mode's rate is -3 c x^2.
CUBIC = sde.Model(
    lambda t, x, u, p: u - p["c"] * x**3, lambda t, x, u, p: 0.1, states=1, inputs=["u"], params={"c": 1}, hold="linear"
)
SPRING = sde.Model(lambda t, x, u, p: [x[1], -(p["k"] + u[0]) * x[0]], states=2, inputs=1, params={"k": 1})
LINEAR = sde.Model(
    lambda t, x, u, p: [sum(u[3 * row + column] * x[column] for column in range(3)) for row in range(3)],
    states=3,
    inputs=9,
)


def test_a_short_step_needs_no_eigenvalues(monkeypatch):
    monkeypatch.delattr(Dynamics, "eigenvalues")
    assert sde.simulate(SPRING.with_params(k=400), [1, 0], [0, 1], step=0.01).steps == 100


def test_the_time_scale_is_that_of_the_start_even_if_the_user_reuses_the_arrays():
    x0, times = np.array([2.0]), np.array([0.0, 1.0])
    paths = sde.simulate(CUBIC, x0, times, step=0.01)
    x0[:], times[:] = 5, 0
    assert paths.time_scale == pytest.approx(1 / 12)


@pytest.mark.parametrize("twin", [copy.deepcopy, dataclasses.replace, lambda paths: pickle.loads(pickle.dumps(paths))])
def test_a_copy_holds_the_time_scale_as_a_number(twin):
    scale = vars(twin(sde.simulate(CUBIC, 1, [0, 1], step=0.01)))["time_scale"]
    assert type(scale) is float
    assert scale == pytest.approx(1 / 3)


def test_the_time_scale_is_a_field_like_any_other():
    paths = sde.simulate(CUBIC.with_params(c=1 / 3), 2, [0, 1], step=0.01)
    assert "time_scale=0.25," in repr(paths)
    assert dataclasses.replace(paths, time_scale=7.0).time_scale == 7
    with pytest.raises(dataclasses.FrozenInstanceError):
        paths.time_scale = 7.0


@given(st.lists(st.floats(-1e3, 1e3), min_size=9, max_size=9))
def test_no_mode_is_faster_than_the_bound(entries):
    fastest = np.abs(np.linalg.eigvals(np.reshape(entries, (3, 3)))).max()
    assert fastest <= rate_bound(LINEAR.dynamics)(0, np.zeros(3), entries, []).item() * (1 + 1e-9) + 1e-100


@pytest.mark.parametrize("order", [0.5, 1.0, 1.5, 2.0])
@pytest.mark.parametrize("step", [1e-3, 0.1, 0.5, 1])
def test_the_longest_plainly_stable_run_passes_the_full_check(order, step):
    scheme = TaylorScheme(SPRING.dynamics, order, "law")
    steps = max(count for count in np.geomspace(1, 1e10, 1000) if plainly_stable(scheme, step, count))
    start = Suspects(np.array([step]), np.zeros((1, 1)), np.ones((2, 1)), np.zeros((1, 1)))
    require_no_slow_growth(scheme, start, np.ones(1), np.array([step]), np.array([steps]))


@pytest.mark.parametrize(
    ("model", "options"),
    [
        (SPRING, {}),
        (SPRING, {"paths": 20}),
        (SPRING.with_params(k=0), {"inputs": [1]}),
        (SPRING, {"stop": lambda t, x, u, p: t - 1}),
    ],
)
def test_slow_growth_is_refused_although_no_step_is_stiff(model, options):
    """Each Euler step multiplies the amplitude by sqrt(1.01), and so 1,000 of them by 145."""
    with pytest.raises(sde.NumericalError, match="grow by a factor of 1e2"):
        sde.simulate(model, [1, 0], [0, 0, 100], order=0.5, step=0.1, **options)


@pytest.mark.slow
@pytest.mark.parametrize("large", [False, True])
def test_slow_growth_is_refused_where_no_two_states_act_on_each_other(large):
    """The modes are the fourth roots of one, which `squared_rate` does not see. A large model has no `rate_bound`."""

    def drift(t, x, u, p):
        ripple = sum(np.sin(k * x[0]) for k in range(1, 101)) if large else 0
        return [x[1] + 1e-9 * ripple, x[2], x[3], x[0]]

    ring = sde.Model(drift, states=4)
    assert (rate_bound(ring.dynamics)(0, np.ones(4), [], []).item() > 2) == large
    with pytest.raises(sde.NumericalError, match="oscillation grow"):
        sde.simulate(ring, [1, 0, -1, 0], [0, 100], order=0.5, step=0.1)


@given(st.floats(-2e9, 2e9), st.integers(1, 1000), st.floats(1e-4, 10), st.sampled_from([1, 1 + 1e-12, 1.3]))
def test_one_interval_gets_as_many_steps_as_it_would_among_others(start, steps, step, stretch):
    edges, none = np.array([start, start + steps * step * stretch]), np.zeros((1, 0))
    assert Timeline(edges, none, none).counts(step) == step_counts(edges[:1], edges[1:], step)


@pytest.mark.parametrize("degrees", [(), (0, 0), (0, 1), (3, 1)])
@pytest.mark.parametrize("times", [[2], [0, 1], [0, 0.5, 2, 3], [0, 1, 1, 2]])
def test_inputs_along_the_times_act_as_a_log_with_those_times(times, degrees):
    times = np.array(times, dtype=float)
    inputs = np.random.default_rng(0).normal(size=(len(times), len(degrees)))
    along, through = Timeline.along(times, inputs, degrees), Timeline.through(times, times, inputs, degrees)
    for ours, theirs in zip(dataclasses.astuple(along), dataclasses.astuple(through)):
        np.testing.assert_array_equal(ours, theirs, strict=True)


def test_a_total_is_found_afresh_for_other_parameters():
    tanks = sde.Model(
        lambda t, x, u, p: [-x[0], x[0] - p["leak"] * x[1]], states=2, params={"leak": 0}, bounds={"x1": (0, None)}
    )
    np.testing.assert_allclose(abs(conserved_totals(tanks.dynamics, np.zeros(1))), [[1, 1]])
    assert not len(conserved_totals(tanks.dynamics, np.ones(1)))


def test_a_loop_over_seeds_chooses_its_steps_once(monkeypatch):
    first = sde.simulate(CUBIC, 1, [0, 1], seed=1)
    monkeypatch.delattr(run, "choose")
    assert sde.simulate(CUBIC, 1, [0, 1], seed=2).states[0, -1] != first.states[0, -1]
    np.testing.assert_array_equal(sde.simulate(CUBIC, 1, [0, 1], seed=1).states, first.states)


@pytest.mark.parametrize(
    "change",
    [
        {"model": CUBIC.with_params(c=9)},
        {"x0": 3},
        {"times": [0, 1, 5]},
        {"inputs": [0, 8, 8]},
        {"inputs": [0, 0, 8]},
        {"tolerance": 1e-4},
    ],
)
def test_remembered_steps_serve_no_other_request(change, monkeypatch):
    usual = {"model": CUBIC, "x0": 1, "times": [0, 1, 2], "seed": 1}
    sde.simulate(**usual)
    remembered = sde.simulate(**usual | change)
    monkeypatch.setattr(run, "_MOST_REMEMBERED_FLOATS", 0)
    np.testing.assert_array_equal(remembered.states, sde.simulate(**usual | change).states)


@pytest.mark.parametrize("step", [None, 0.01])
def test_threads_get_what_a_loop_gets(step):
    def last(seed):
        paths = sde.simulate(CUBIC, 1 + seed % 3, [0, 1], step=step, seed=seed)
        return paths.states[0, -1, 0], paths.time_scale

    with ThreadPoolExecutor(4) as pool:
        assert list(pool.map(last, range(60))) == [last(seed) for seed in range(60)]


METHOD = {"order": 1.5, "step": 0.01, "accuracy": "law"}
WALLED = sde.Model(
    lambda t, x, u, p: [x[1] + np.sin(3 * t), u[0] - p["k"] * x[0]],
    lambda t, x, u, p: [[0.3, 0], [0.2 * x[0], 0.5]],
    states=2,
    inputs=1,
    params={"k": 1},
    bounds={"x1": (-0.2, 1)},
)


@given(
    gaps=st.lists(st.sampled_from([0.003, 0.02, 0.05, 0.31]), min_size=1, max_size=6),
    start=st.sampled_from([0, -3, 1.7e9]),
    k=st.floats(0, 4),
    seed=st.integers(0, 2**40),
    options=st.sampled_from([{}, {"order": 0.5}, {"scheme": "exponential"}]),
)
def test_one_short_path_is_the_same_as_in_a_general_run(gaps, start, k, seed, options):
    times = start + np.cumsum([0, *gaps])
    request = {"x0": [0, 0.5], "times": times, "inputs": np.cos(times), "seed": seed}
    short = short_path(WALLED.with_params(k=k), method=Method.of(**METHOD | options), **request)
    general = sde.simulate(WALLED.with_params(k=k), paths=1, **request, **METHOD | options)
    for field in dataclasses.fields(general):
        np.testing.assert_equal(getattr(short, field.name), getattr(general, field.name), field.name)


def test_a_short_path_that_fails_is_not_tried_again_with_another_seed(monkeypatch):
    """That would keep only the paths that survive."""
    seeds = iter([1])
    monkeypatch.setattr(checks.secrets, "randbits", lambda bits: next(seeds))
    with pytest.raises(sde.NumericalError, match="became nan"):
        sde.simulate(sde.Model(lambda t, x, u, p: np.log(x), states=1), -1, [0, 1], step=0.01)


@given(st.integers(0, 2**70))
def test_a_key_is_that_of_numpys_seed_sequence(seed):
    sequence = np.random.SeedSequence([seed, zlib.crc32(b"paths")])
    assert random_key(seed, "paths") == sequence.generate_state(1, np.uint64)[0] >> 1

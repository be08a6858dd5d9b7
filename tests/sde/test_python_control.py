"""Models from and to python-control, against its own answers."""

import sys

import control as ct
import numpy as np
import pytest

from itokit import sde

TIMES = np.linspace(0, 2, 21)
SPRING = ct.ss([[0, 1], [-2, -0.5]], [[0, 0.3], [1, 0]], [[1, 0]], 0, states=["z", "v"], inputs=["force", "wind"])


def swing(t, x, u, params):
    return np.array([x[1], -params["g"] * np.sin(x[0]) - params.get("c") * x[1] + u[0] * np.cos(x[0] + t)])


def pendulum():
    names = {"states": ["angle", "rate"], "inputs": "torque", "outputs": "y", "name": "pendulum"}
    return ct.nlsys(swing, lambda t, x, u, params: x[0], params={"g": 4, "c": 0.3}, **names)


def static(function):
    return ct.nlsys(None, lambda t, x, u, p: function(u), inputs=1, outputs=1)


def servo():
    """A loop whose signal passes through three subsystems without a lag."""
    error = ct.summing_junction(["r", "-y"], "e")
    gain = ct.tf([3, 1], [1, 2], inputs="e", outputs="v", name="lead")
    limit = ct.nlsys(
        None, lambda t, x, u, p: np.minimum(u, p["most"]), inputs="v", outputs="torque", params={"most": 0.8}
    )
    return ct.interconnect([limit, pendulum(), gain, error], inputs="r", outputs=["y", "torque"], name="servo")


def assert_same_dynamics(model, system, **params):
    random = np.random.default_rng(0)
    for t in random.normal(size=5):
        x, u = random.normal(size=len(model.states)), random.normal(size=len(model.inputs))
        expected = system.dynamics(t, x, u, params or None)
        np.testing.assert_allclose(model.with_params(**params).drift(t, x, u), expected, atol=1e-12)


def simulated(model, x0, inputs):
    return sde.simulate(model, x0, TIMES, inputs=inputs, step=0.002).states[0]


def test_a_linearization_is_python_controls():
    model = sde.Model.from_control(pendulum(), lambda t, x, u, p: [[0], [p["c"] * x[0]]])
    linear = model.linearize({"rate": -0.2, "angle": 0.7}, {"torque": 1.5}, t=0.4)
    expected = ct.linearize(pendulum(), [0.7, -0.2], [1.5], t=0.4)
    np.testing.assert_allclose(linear.A, expected.A, atol=1e-5)  # Theirs is a difference over 1e-6.
    np.testing.assert_allclose(linear.B, expected.B, atol=1e-5)
    np.testing.assert_allclose(linear.drift, pendulum().dynamics(0.4, [0.7, -0.2], [1.5]))
    np.testing.assert_allclose(linear.G, [[0], [0.21]])
    assert linear.A[1, 0] == pytest.approx(-4 * np.cos(0.7) - 1.5 * np.sin(1.1), rel=1e-14)


def test_a_stratonovich_model_is_linearized_in_ito_form():
    model = sde.Model(lambda t, x, u, p: -x, lambda t, x, u, p: 0.6 * x, states=1, calculus="stratonovich")
    assert model.linearize(2).A[0, 0] == pytest.approx(-1 + 0.6**2 / 2)


def test_a_state_space_comes_back_with_its_names(monkeypatch):
    monkeypatch.setitem(ct.config.defaults, "control.default_dt", True)
    back = sde.Model.from_control(SPRING).linearize([3, -1]).to_control()
    for found, expected in zip(ct.ssdata(back), (SPRING.A, SPRING.B, np.eye(2), np.zeros((2, 2)))):
        np.testing.assert_array_equal(found, expected)
    assert back.state_labels == back.output_labels == ["z", "v"]
    assert back.input_labels == ["force", "wind"]
    assert back.isctime(strict=True)


def test_a_model_without_inputs_comes_back():
    model = sde.Model(lambda t, x, u, p: -2 * x, states=2)
    back = sde.Model.from_control(model.linearize([1, 1]).to_control())
    assert (back.states, back.inputs) == (model.states, ())
    np.testing.assert_array_equal(back.drift(0, [1, 3]), [-2, -6])


def test_one_state_without_inputs_is_refused_only_if_python_control_refuses_it():
    linear = sde.Model(lambda t, x, u, p: -2 * x, states=1).linearize(0)
    try:
        ct.ss(-2, np.zeros((1, 0)), 1, np.zeros((1, 0)))
    except ValueError:
        with pytest.raises(sde.InputError, match="one state and no input"):
            linear.to_control()
    else:
        assert linear.to_control().poles() == -2


def test_dots_in_names_become_underscores():
    model = sde.Model(lambda t, x, u, p: u - x, states=["tank.level"], inputs=["pump.flow"])
    system = model.linearize(0).to_control()
    assert system.output_labels + system.input_labels == ["tank_level", "pump_flow"]
    with pytest.raises(sde.InputError, match="Rename one"):
        sde.Model(lambda t, x, u, p: -x, states=["a.b", "a_b"]).linearize([0, 0]).to_control()


@pytest.mark.parametrize(
    ("x", "u", "message"),
    [
        (0, 1, "level = 0, flow = 1: the derivative of the drift of 'level' by 'level' is not finite"),
        (1, 0, "by 'flow' is not finite"),
        (-1, 1, ": the drift of 'level' is not finite"),
        (2, 1, "the diffusion of 'level' is not finite"),
    ],
)
def test_a_singular_point_is_refused(x, u, message):
    tank = sde.Model(
        lambda t, x, u, p: np.sqrt(u) - np.sqrt(x), lambda t, x, u, p: 1 / (x - 2), states=["level"], inputs=["flow"]
    )
    with pytest.raises(sde.InputError, match=message):
        tank.linearize(x, u)


def test_only_to_control_needs_the_package(monkeypatch):
    monkeypatch.setitem(sys.modules, "control", None)
    linear = sde.Model(lambda t, x, u, p: -x, states=1).linearize(0)
    with pytest.raises(ImportError, match=r"python-control.*pip install control"):
        linear.to_control()


def test_a_transfer_function_gives_its_forced_response():
    system = ct.tf([1, 3], [1, 0.8, 4], inputs="volts")
    model = sde.Model.from_control(system)
    assert model.inputs == ("volts",)
    outputs = simulated(model, [0, 0], [1.5]) @ ct.ss(system).C[0]
    np.testing.assert_allclose(outputs, ct.forced_response(system, TIMES, 1.5).outputs, atol=1e-4)


def test_a_transfer_function_of_two_inputs_needs_what_python_control_needs():
    system = ct.tf([[[1], [2]]], [[[1, 1], [1, 3]]])
    if ct.slycot_check():
        assert_same_dynamics(sde.Model.from_control(system), ct.ss(system))
    else:
        with pytest.raises(sde.InputError, match="slycot"):
            sde.Model.from_control(system)


@pytest.mark.parametrize("build", [pendulum, servo])
def test_a_nonlinear_system_gives_its_response(build):
    system = build()
    x0 = np.linspace(0.5, 0, system.nstates)
    expected = ct.input_output_response(system, TIMES, 1.5, x0, solve_ivp_kwargs={"rtol": 1e-8, "atol": 1e-10})
    np.testing.assert_allclose(simulated(sde.Model.from_control(system), x0, [1.5]), expected.states.T, atol=1e-4)


@pytest.mark.parametrize(
    "build",
    [
        servo,
        lambda: ct.feedback(pendulum(), ct.tf(2, [1, 1])),
        lambda: 2 * pendulum() + ct.ss(-1, 1, 1, 0.5),
        lambda: ct.feedback(pendulum() * static(np.tanh), 3),
        lambda: ct.interconnect(
            [servo(), ct.tf(1, [1, 1], inputs="torque", outputs="r")], inplist=[], outlist=["r"], check_unused=False
        ),
    ],
)
def test_an_interconnection_has_the_same_dynamics_and_parameters(build):
    system = build()
    model = sde.Model.from_control(system)
    assert list(model.states) == system.state_labels
    assert_same_dynamics(model, system)
    assert_same_dynamics(model, system, g=9.0)


def test_a_closed_loop_needs_no_input_and_subsystems_keep_their_own_parameters():
    def part(name, source, k):
        return ct.nlsys(
            lambda t, x, u, p: np.maximum(u, 0) - p["k"] * x, states=1, inputs=source, outputs=name, params={"k": k}
        )

    system = ct.interconnect([part("a", "b", 1.0), part("b", "a", 2.0)], inplist=[], outlist=["a"], params={"m": 1.0})
    assert_same_dynamics(sde.Model.from_control(system), system)


def test_numbers_become_parameters_and_the_rest_passes_through():
    def update(t, x, u, p):
        return np.minimum(p["matrix"] @ x, p["most"]) * p["k"] if p["on"] and p["mode"] == "fast" else x

    params = {"k": 2, "matrix": np.array([[0, 1], [-1, 0]]), "on": True, "mode": "fast", "most": np.inf}
    system = ct.nlsys(update, states=2, params=params)
    model = sde.Model.from_control(system, lambda t, x, u, p: p["sd"] * p["matrix"], params={"sd": 0.1, "k": 3})
    assert model.params == {"k": 3, "sd": 0.1}
    assert_same_dynamics(model, system, k=5.0)
    np.testing.assert_allclose(model.diffusion(0, [0, 0]), 0.1 * params["matrix"])
    assert system.params["k"] == 2


def test_a_count_stays_a_whole_number():
    system = ct.nlsys(lambda t, x, u, p: [-p["k"] * x[i] for i in range(p["n"])], states=2, params={"n": 2, "k": 0.5})
    model = sde.Model.from_control(system)
    assert model.params == {"k": 0.5}
    assert_same_dynamics(model, system)


@pytest.mark.parametrize(
    ("given", "matrix"),
    [(None, np.zeros((2, 0))), (0.5, np.eye(2) / 2), ([0, 2], np.diag([0, 2])), ([[1], [-2]], [[1], [-2]])],
)
def test_forms_of_a_constant_diffusion(given, matrix):
    np.testing.assert_array_equal(sde.Model.from_control(SPRING, given).diffusion(0, [1, 1]), matrix)


def test_options_reach_the_model():
    model = sde.Model.from_control(SPRING, states=["a", "b"], inputs=["f", "w"], known=["w"], bounds={"f": (-1, 1)})
    assert (model.states, model.known, model.bounds["f"]) == (("a", "b"), ("w",), (-1, 1))


@pytest.mark.parametrize(
    ("system", "options", "message"),
    [
        (ct.c2d(SPRING, 0.1), {}, r"discrete time \(dt = 0.1\)"),
        (ct.tf(1, [1, 0.5], True), {}, "discrete time"),
        (ct.nlsys(swing, states=2, inputs=1, dt=1), {}, "discrete time"),
        (ct.tf(2, 1), {}, "no states"),
        (static(np.tanh), {}, "no states"),
        (ct.tf([1, 0, 0], [1, 1]), {}, "must be proper"),
        (ct.frd([1, 2], [1, 2]), {}, "not FrequencyResponseData"),
        (np.eye(2), {}, "not ndarray"),
        (ct.ss(np.nan, 1, 1, 0), {}, "matrix A holds nan"),
        (pendulum() * ct.feedback(static(np.tanh), 0.5), {}, "algebraic loop"),
        (ct.nlsys(lambda t, x, u, p: x if x[0] > 0 else -x, states=1), {}, "np.where"),
        (SPRING, {"states": ["z"]}, "gives 1 states, but the system has 2"),
        (SPRING, {"inputs": "force"}, "gives 1 inputs, but the system has 2"),
        (SPRING, {"diffusion": [1, 2, 3]}, r"shape \(3,\), but the system has 2 states"),
        (SPRING, {"diffusion": -1}, "sds of zero or more"),
    ],
)
def test_refusals(system, options, message):
    with pytest.raises(sde.InputError, match=message):
        sde.Model.from_control(system, **options)


def test_a_system_in_place_of_a_model_is_told_the_way():
    with pytest.raises(sde.InputError, match=r"Model\.from_control"):
        sde.simulate(SPRING, [0, 0], TIMES)

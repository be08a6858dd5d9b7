"""Whatever holds a user's functions pickles, as a model does."""

import copy
import dataclasses
import pickle
import subprocess
import sys
import threading
from concurrent.futures import ProcessPoolExecutor
from multiprocessing import get_context

import numpy as np
import pytest

from itokit import control, files, filtering, sde

MODEL = sde.Model(lambda t, x, u, p: u - x, lambda t, x, u, p: 0.3, states=1, inputs=1)


def cost_with(weight):
    return control.Cost(lambda t, x, u, p: np.sum(x**2) + weight * u @ u, lambda t, x, u, p: x[0] ** 2, horizon=1)


def test_a_cost_keeps_its_lambdas_and_what_they_close_over():
    cost = pickle.loads(pickle.dumps(dataclasses.replace(cost_with(0.5), rates={"u1": 2})))
    point = 0, np.array([3.0]), np.array([2.0]), {}
    assert (cost.running(*point), cost.terminal(*point), cost.horizon, cost.rates) == (11, 9, 1, {"u1": 2})


def test_a_lambda_may_refer_to_its_own_cost():
    cost = control.Cost(lambda t, x, u, p: t / cost.horizon, horizon=4)
    assert pickle.loads(pickle.dumps(cost)).running(1, 0, 0, {}) == 0.25


def test_a_copy_is_equal_even_if_it_could_not_be_pickled():
    lock = threading.Lock()
    cost = control.Cost(lambda t, x, u, p: lock.locked(), horizon=1, rates={"u1": 2})
    assert copy.copy(cost) == copy.deepcopy(cost) == cost
    assert copy.deepcopy(cost).rates is not cost.rates
    with pytest.raises((pickle.PicklingError, AttributeError), match="lambda"):
        pickle.dumps(cost)


def test_a_study_keeps_the_lambdas_of_its_sensors_and_prior():
    sensor = filtering.Sensor("y", lambda t, x, u, p: 2 * x[0], lambda t, x, u, p: 1.0)
    study = files.Study(MODEL, (sensor,), filtering.Prior(lambda p: [1.0], sd=lambda p: 0.5), cost_with(1), {}, "")
    study = pickle.loads(pickle.dumps(study))
    filter = pickle.loads(pickle.dumps(filtering.ExtendedKalmanFilter(study.model, study.sensors, study.prior)))
    # The gain is 2 * 0.25 / (4 * 0.25 + 1), and the innovation is 4.
    assert filter.update(0, [6], [0]) == pytest.approx([2])


def test_a_law_keeps_its_lambdas():
    law = control.Law(lambda t, x, memory, k: -k["p"] * x[0], {"p": 2}, memory=[0], update=lambda t, x, m, k: m + x)
    law = pickle.loads(pickle.dumps(law))
    assert (law.output(0, [3], 1, law.params), law.update(0, 3, 1, law.params)) == (-6, 4)


@pytest.mark.slow
def test_a_plain_lambda_is_evaluated_in_other_processes():
    def cost(**options):
        return control.evaluate(MODEL, cost_with(1), 1, lambda t, x: -x, period=0.25, paths=20, **options).cost

    with ProcessPoolExecutor(1, get_context("spawn")) as executor:
        assert cost(executor=executor) == cost()


def scored(model, cost):
    controller = control.lqr(model, cost, 1, period=0.25)
    return controller(0, [1]).tolist(), control.evaluate(model, cost, 1, controller, paths=20).cost


SCRIPT = """
import pickle, sys
from itokit import control
model, cost = pickle.load(sys.stdin.buffer)
controller = control.lqr(model, cost, 1, period=0.25)
WEIGHT = 3
def running(t, x, u, p):
    return WEIGHT * t
figures = controller(0, [1]).tolist(), control.evaluate(model, cost, 1, controller, paths=20).cost
pickle.dump((figures, control.Cost(running, horizon=1)), sys.stdout.buffer)
"""


@pytest.mark.slow
def test_a_cost_gives_the_same_design_and_evaluation_in_another_process():
    given = MODEL, cost_with(0.5)
    figures, theirs = pickle.loads(
        subprocess.check_output([sys.executable, "-P", "-c", SCRIPT], input=pickle.dumps(given))
    )
    assert figures == scored(*given) != scored(MODEL, cost_with(2))
    assert theirs.running(2, 0, 0, {}) == 6

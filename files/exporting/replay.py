"""The run that an export's self-test replays: what Python was given, what it answered, and how far C may differ."""

from __future__ import annotations

import copy
import math
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from ...control import Controller
from ...control.controller import places
from ...engine.checks import Array
from ...engine.compiler import Job, Status
from ...engine.errors import InputError, NumericalError
from ...engine.floats import SMALL
from ...filtering import Filter
from ...filtering.algebra import standard_deviations
from ...filtering.experiments.simulated_logs import Experiment
from ...filtering.prior import TracedPrior
from ...filtering.rows import Samples, log_samples
from ...sde import Model, simulate
from ...sde.model import model_arguments

_FEWEST_ROWS, _SIMULATED_ROWS, MOST_ROWS = 10, 60, 2000
# A simulated log has rows up to this share of a period off the beat, and this share of blanks.
_JITTER, _BLANKS = 0.3, 0.15
_ROWS_IN_A_TIME_SCALE = 5
# The differences allowed in double and in single precision. An estimate's is a share of its sd, and of its size.
_OF_SD, _OF_SIZE = (1e-8, 0.05), (1e-8, 5e-7)
# An input's is a share of the largest in the run. A plan may take an iteration more or less.
_OF_INPUT, _OF_PLANNED_INPUT = (1e-8, 1e-3), (1e-8, 0.03)
# A cloud's normals agree to 1e-10. In single precision it soon parts from Python's, and Monte Carlo errors remain.
_CLOUD_OF_SD, _MONTE_CARLO_ERRORS = 1e-6, 10
# A run is repeated so often with its arguments moved by round-off. C may differ by a multiple of what that changes.
_ROUND_OFF, _TWINS, _MULTIPLE = (2e-16, 6e-8), 3, 5


class Replay(NamedTuple):
    """Calls at some times with some (call, value) arguments by name, their results, and the differences allowed.

    Those have been `widened` by this factor, if the run amplifies round-off.
    """

    times: Array
    arguments: dict[str, Array]
    results: Array
    allowed: Array
    widened: float = 1.0

    def with_round_off(self, rerun: Callable[..., Array], single: bool) -> Replay:
        """Allow for what round-off does to the results in Python itself. `rerun` takes the arguments."""
        random, factor = np.random.default_rng(0), 1.0
        for _ in range(_TWINS):
            moved = {
                name: values * (1 + _ROUND_OFF[single] * random.choice([-1, 1], values.shape))
                for name, values in self.arguments.items()
            }
            factor = max(factor, _MULTIPLE * float((np.abs(rerun(**moved) - self.results) / self.allowed).max()))
        return self._replace(allowed=factor * self.allowed, widened=factor)


def controller_run(controller: Controller, model: Model, prior: TracedPrior, single: bool) -> tuple[Replay, Array]:
    """Run the controller on the true state of a simulated plant. Also return all of the plant's inputs."""
    controller, seen = copy.copy(controller), places(controller.states, model.states, "model")
    names, rounded = (*controller.inputs, *controller.forecast.names), np.float32 if single else float
    if set(names) != set(model.inputs):
        raise InputError(f"The controller has the inputs {list(names)}, but the model has {list(model.inputs)}.")
    endless = controller.times[0] + controller.period * np.arange(_SIMULATED_ROWS + 1)
    times = endless if controller.endless else controller.times[: _SIMULATED_ROWS + 1]
    x, states, inputs = prior.draw(model, 0, 0, 1)[:, 0], [], []
    for number, (t, end) in enumerate(zip(times.tolist(), times[1:].tolist())):
        states.append(np.array(x, dtype=rounded).astype(float))
        inputs.append(np.append(controller(t, states[-1][seen]), controller.forecast.at(np.array([t]))))
        try:
            x = simulate(model, x, [t, end], inputs=dict(zip(names, inputs[-1])), seed=number).states[0, -1]
        except NumericalError:
            break  # the run so far will do
    chosen = np.array(inputs)[:, : len(controller.inputs)]
    size = np.abs(chosen).max(axis=0) + np.ptp(chosen, axis=0)
    allowed = (_OF_PLANNED_INPUT if controller.replans else _OF_INPUT)[single] * (size + 1e-3 * size.max() + SMALL)
    replay = Replay(times[: len(states)], {"states": np.array(states)}, chosen, np.broadcast_to(allowed, chosen.shape))

    def rerun(states: Array) -> Array:
        controller.reset()
        return np.array([controller(t, x[seen]) for t, x in zip(times.tolist(), states)])

    return replay.with_round_off(rerun, single), np.array(inputs)[:, [names.index(name) for name in model.inputs]]


def logged_rows(filter: Filter, log: Any) -> Samples:
    """Return the first rows of a user's log."""
    return Samples(*(part[:MOST_ROWS] for part in log_samples(filter.recursion.model, filter.recursion.sensors, log)))


def simulated_rows(filter: Filter, period: float | None, start: float, inputs: Array | None) -> Samples:
    """Return rows at uneven times, with blanks. Without inputs, those of the model swing gently."""
    setup, random = filter.recursion.given, np.random.default_rng(0)
    if inputs is not None:
        inputs = np.pad(inputs, ((0, max(_FEWEST_ROWS - len(inputs), 0)), (0, 0)), "edge")
    (model, bank, prior), count = setup, _SIMULATED_ROWS if inputs is None else len(inputs)
    start = start if prior.time is None else prior.time
    if inputs is None:
        # An input that only sensors read may be their accuracy.
        swing = 0.1 + 0.05 * np.sin(np.add.outer(np.arange(count) / 4, np.arange(len(model.inputs))))
        inputs = np.where(model.dynamics.driving, swing, 1)
    if period is None:
        rate = float(model.dynamics.rate(*model_arguments(model, start, prior.moments(model)[0], inputs[0])))
        period = 1 / (_ROWS_IN_A_TIME_SCALE * rate) if SMALL < rate < math.inf else 1.0
    times = start + period * (np.arange(count) + np.append(0, random.uniform(-_JITTER, _JITTER, count - 1)))
    blank = random.random((count, len(bank.names))) < _BLANKS
    try:
        readings = Experiment.of(setup, times, inputs, 1, 0, blank).batch(0, 1)[1][..., 0]
    except (InputError, NumericalError) as error:
        raise InputError(
            f"No run for the self-test could be simulated. {error} Or give a log, as with --log."
        ) from None
    return Samples(times, readings, inputs)


def filter_run(filter: Filter, job: Job, rows: Samples, single: bool) -> Replay:
    """Run a filter at its prior through the rows, one at a time."""
    if filter.recursion.method == "particle":
        return _cloud_run(job, len(filter.model.states), rows, single)

    def beliefs(readings: Array, inputs: Array) -> Array:
        own, calls = copy.copy(filter), zip(rows.now, readings, inputs)
        return np.array([(own.update(*call), standard_deviations(own.cov)) for call in calls]).swapaxes(0, 1)

    means, sds = beliefs(rows.readings, rows.new_inputs)
    replay = _filter_replay(rows, means, _OF_SD[single] * sds, single)
    return replay.with_round_off(lambda **arguments: beliefs(**arguments)[0], single)


def _cloud_run(job: Job, states: int, rows: Samples, single: bool) -> Replay:
    """Run the exported routine in Python. The filter itself would go on choosing its steps, and so draw other paths."""
    binding, beliefs = job.bound(), []
    for time, readings, inputs in zip(*rows):
        binding.fill(Samples(time, readings, inputs).named())
        if status := binding.call():
            raise NumericalError(
                f"The exported filter fails at time {time:.12g} of its self-test: {Status(status).name}."
            )
        mean, cov, ess = (binding.arrays[name] for name in ("mean", "cov", "ess"))
        share = _MONTE_CARLO_ERRORS / math.sqrt(ess.item()) if single else _CLOUD_OF_SD
        beliefs.append((mean[:states].copy(), share * standard_deviations(cov.reshape(len(mean), -1))[:states]))
    means, errors = map(np.array, zip(*beliefs))
    # A cloud's error outlasts the row in which it arose.
    return _filter_replay(rows, means, np.maximum.accumulate(errors), single)


def _filter_replay(rows: Samples, means: Array, errors: Array, single: bool) -> Replay:
    allowed = errors + _OF_SIZE[single] * np.maximum.accumulate(np.abs(means)) + SMALL
    return Replay(rows.now, {"readings": rows.readings, "inputs": rows.new_inputs}, means, allowed)

"""Choose and check a problem's steps by trials in closed loop, where each path and its shadow have a controller."""

from __future__ import annotations

import dataclasses
import functools
import math

import numpy as np

from ...engine.checks import Array
from ...engine.errors import NumericalError
from ...engine.floats import LARGE
from ...sde.schemes.calibration import choose
from ...sde.schemes.job import TrialJob, on_grid, step_warnings
from ...sde.schemes.method import DEFAULT_TOLERANCE
from ...sde.schemes.steps import Stepping, StepTable
from ...sde.schemes.trial import Trial, checked_outputs, continued, not_yet_run, with_durations
from ..controller import Controller
from ..findings import DesignDoubt
from ..problem import PeriodSteps, Problem
from .loop import Agent, ClosedLoop

# A controller that plans at every call makes each path dear.
_SLOW_PAIRS = 4


def with_chosen_steps(loop: ClosedLoop, paths: int, common_grid: bool = False) -> Problem:
    """Return the loop's problem with steps that suit its controller on so many paths, unless the user gave a step."""
    problem = loop.problem
    if problem.options.step:
        return problem
    job = _job(loop, paths)
    choice = choose(problem.options, job, common_grid or bool(problem.options.path))
    return problem.with_steps(choice.stepping, choice.longest, step_warnings(job, choice))


def with_steps_for_comparisons(problem: Problem, controller: Controller, paths: int) -> Problem:
    """Return the problem with the steps of an evaluation. A design's own can be too long to tell a few percent."""
    problem = problem.with_options(tolerance=min(problem.options.tolerance, DEFAULT_TOLERANCE))
    return with_chosen_steps(ClosedLoop(problem, controller), paths)


def with_steps_for_risks(loop: ClosedLoop, paths: int) -> Problem:
    """Return the same, with steps that are shorter if breaches are to be counted.

    Trials compare means and spreads. A tail's probability changes about z^2 times as fast as the spread does.
    """
    problem = with_chosen_steps(loop, paths)
    stepping = problem.steps.stepping
    if not (problem.constrained and stepping.integrator.adaptive) or problem.steps.warnings:
        return problem
    z_squared = max(2 * math.log(1 / problem.cost.risk), 1)
    stricter = dataclasses.replace(stepping, tolerance=stepping.tolerance / z_squared)
    return dataclasses.replace(problem, chosen=PeriodSteps(stricter, *problem.steps[1:]))


def grid_warnings(loop: ClosedLoop, paths: int) -> list[str]:
    """Check a design's grid again with the controller that came of it, which may be the most forceful yet."""
    problem = loop.problem
    if problem.options.step or problem.steps.warnings:
        return list(problem.steps.warnings)
    job = _job(loop, paths)
    missed = step_warnings(job, on_grid(job, problem.steps.stepping, problem.steps.table.step))
    return [DesignDoubt.LONG_STEPS(finding=warning) for warning in missed]


def _job(loop: ClosedLoop, paths: int) -> TrialJob:
    problem = loop.problem
    # The steps suit the plant whatever the controller sees, so the true state will do wherever it can stand in.
    sees_the_plant = set(loop.controller.states) <= set(problem.model.states)
    seeing = {"filter": None, "sensors": None} if sees_the_plant else {}
    trials = functools.partial(_trial, dataclasses.replace(loop, seed=0, purpose="trial", **seeing))
    start, timeline = problem.first_points(), problem.timeline
    return TrialJob(
        problem.task.dynamics,
        problem.names,
        start,
        timeline,
        problem.forcing_steps,
        trials,
        paths,
        problem.options.tolerance,
    )


def _trial(loop: ClosedLoop, stepping: Stepping, longest: Array, pairs: int, by_interval: bool) -> Trial:
    problem, pairs = loop.problem, min(pairs, _SLOW_PAIRS) if loop.slow else pairs
    plant, table = len(problem.model.states), StepTable.over(problem.timeline, longest)
    firsts, origin = (
        np.searchsorted(problem.timeline.edges, problem.edges),
        problem.first_states(pairs, loop.key, "plant"),
    )
    signed = [not_yet_run(stepping, origin)] * 2
    agents, inputs = [Agent(loop, 0, 2 * pairs) for _ in range(2)], [np.tile(problem.rest, 2 * pairs)] * 2
    checked, outputs, steps = checked_outputs(problem.periods), [], []
    latest = Trial.joined(signed)
    for period in range(problem.periods):
        # A path that has failed stands still, and must hand its controller nothing harmful.
        states = (
            np.where(np.abs(x[-1, :plant]) < LARGE, x[-1, :plant], np.tile(origin[:plant], 2))
            for x in (latest.whole, latest.halves)
        )
        try:
            inputs = [agent.choose(period, x, held)[0] for agent, x, held in zip(agents, states, inputs)]
        except NumericalError:
            if not latest.forced.any():
                raise
            # It was the trial's own short budget that led the controller to where it cannot work.
            return latest.replace(whole=np.full_like(latest.whole, np.nan))
        part = table[firsts[period] : firsts[period + 1]]
        job = stepping, problem.values(), part, np.array([len(part)])
        added = np.vstack([problem.all_inputs(u, 0 * problem.known[0]) for u in inputs])
        signed = [
            continued(trial, *job, sign, held, by_interval, key=loop.key, stream=period)
            for trial, sign, held in zip(signed, (1, -1), np.hsplit(added, 2))
        ]
        latest = Trial.joined(signed)
        steps.append(latest.steps)
        if period in checked:
            outputs.append((latest.whole, latest.halves, latest.unresolved))
    whole, halves, unresolved = (np.concatenate(values) for values in zip(*outputs))
    trial = latest.replace(whole=whole, halves=halves, unresolved=unresolved, steps=np.concatenate(steps))
    return with_durations(trial, problem.task.dynamics, problem.edges[0], problem.edges[1:][checked])

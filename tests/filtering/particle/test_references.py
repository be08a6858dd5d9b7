"""Figures that were computed without itokit."""

import dataclasses
import re

import numpy as np
import pytest

from itokit import files, filtering, sde


@pytest.mark.slow
@pytest.mark.parametrize(
    ("order", "substeps", "expected"),
    [
        (0.5, 1, 43.54),
        (0.5, 2, 46.72),
        (0.5, 4, 48.03),
        (0.5, 8, 48.61),
        (1.5, 1, 48.74),
        (1.5, 2, 48.97),
        (1.5, 4, 49.04),
    ],
)
def test_duffing_log_likelihoods(study, duffing_log, order, substeps, expected):
    duffing = study("duffing")
    estimate = filtering.ParticleFilter(
        duffing.model,
        duffing.sensors,
        duffing.prior,
        particles=300_000,
        order=order,
        step=0.25 / substeps,
        seed=1,
    ).run(duffing_log)
    # One run has an sd of 0.04, and the reference one of 0.02.
    assert estimate.log_likelihood == pytest.approx(expected, abs=3 * np.hypot(0.04, 0.02))


@pytest.mark.slow
def test_armadillo_with_particles_agrees_and_reports_its_collapse(study, measured):
    cell, log = study("armadillo"), files.read_log(measured("armadillo.csv")).loc[:415800]
    with pytest.warns(sde.AccuracyWarning):
        estimate = filtering.ParticleFilter(cell.model, cell.sensors, cell.prior, particles=100_000, seed=0).run(log)
    assert estimate.log_likelihood == pytest.approx(330.2, abs=3 * 1.4)
    assert estimate.mean[-1] == pytest.approx([28.8074, 28.9378], abs=0.002)
    assert estimate.sd[-1] == pytest.approx([0.0716, 0.0277], rel=0.02)
    assert 244800 in estimate.collapsed
    assert re.search("collapsed at the times .*244800.*T_int", " ".join(estimate.warnings))


@pytest.mark.slow
def test_the_90_percent_bands_hold_the_truth_over_200_runs(study):
    duffing = study("duffing")
    cloud = filtering.ParticleFilter(duffing.model, duffing.sensors, duffing.prior, particles=2000)
    trials = filtering.monte_carlo(cloud, np.arange(1, 101) / 4, runs=200)
    print(trials.coverage())
    assert trials.coverage() == pytest.approx([0.9, 0.9], abs=0.03)


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::itokit.sde.AccuracyWarning")
def test_guiding_lowers_the_variance_for_a_precise_sensor(study):
    duffing = study("duffing")
    parts = duffing.model, [dataclasses.replace(duffing.sensors[0], sd=0.01)], duffing.prior
    log = filtering.simulate_log(*parts, np.arange(1, 101) / 4, seed=1)
    bootstrap, guided = (
        np.array([kind(*parts, particles=2000, step=1 / 16, seed=seed).run(log).log_likelihoods for seed in range(20)])
        for kind in (filtering.ParticleFilter, filtering.GuidedFilter)
    )
    # Adding up the rows' variances is far steadier than the variance of their sum.
    assert guided.var(axis=0).sum() < bootstrap.var(axis=0).sum() / 1.5

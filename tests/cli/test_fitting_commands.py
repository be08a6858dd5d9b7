"""From experiments to a validated model, by the command alone."""

from pathlib import Path

import numpy as np
import pandas as pd
import pytest

from itokit import files, filtering
from itokit.cli.outcome import with_error

DECAY = """
[params]
k = { value = 1, fit = true, min = 0 }
level = { value = 0, fit = "each" }
dose = { column = "Dose" }

[states.x]
drift = "-k*x"
initial = "dose"

[sensors.y]
value = "x + level"
sd = 0.01
"""


def values(found):
    return {name: entry["value"] for name, entry in found["params"].items()}


@pytest.fixture
def runs(itokit):
    """Two files of exact readings, and one that holds both."""
    Path("decay.toml").write_text(DECAY)
    times = np.arange(10.0)
    logs = {
        name: pd.DataFrame({"time": times, "Dose": dose, "y": level + dose * np.exp(-times / 2), "run": name})
        for name, dose, level in (("=low", 1, 0.2), ("high", 3, -0.1))
    }
    for name, log in (*logs.items(), ("both", pd.concat(logs.values()))):
        log.to_csv(f"{name}.csv", index=False)


@pytest.mark.parametrize("logs", ["=low.csv high.csv", "both.csv --group run"])
def test_experiments_come_from_files_or_from_a_column(itokit, runs, logs):
    found = itokit(f"fit decay.toml {logs} --starts 2 --profile --out fitted.toml --report fit.html --json")
    assert values(found) == pytest.approx({"k": 0.5, "level[=low]": 0.2, "level[high]": -0.1}, abs=1e-6)
    assert found["aic"] == pytest.approx(6 - 2 * found["log_likelihood"]) and np.shape(found["correlation"]) == (3, 3)
    assert "median" in found["warnings"][-1] and 'dose = { column = "Dose" }' in Path("fitted.toml").read_text()
    assert Path("fit.html").read_text().count("SHA-256 of the log") == logs.count(".csv")
    scores = itokit(f"validate fitted.toml {logs} --out predicted.csv --json")
    assert scores["rmse"]["y"] == pytest.approx(0.15, abs=1e-6) and scores["readings"] == {"y": 18}
    assert set(pd.read_csv("predicted.csv")["experiment"]) == {"'=low", "high"}


@pytest.mark.parametrize(
    ("line", "message"),
    [
        ("fit decay.toml both.csv", "--group"),
        ("fit decay.toml high.csv high.csv", "twice"),
        ("fit decay.toml =low.csv high.csv --out high.csv", "would replace"),
        ("fit decay.toml both.csv --group subject", "no column 'subject'"),
        ("fit decay.toml high.csv --method particle --profile", "--maximize"),
        ("validate decay.toml high.csv --from 20", "leaves no row of high.csv"),
        ("validate decay.toml high.csv --column z=y", "--column cannot be 'z'"),
        ("validate decay.toml high.csv --period 1/0", "not a number or a fraction"),
        ("simulate decay.toml --until 1", "--set dose="),
    ],
)
def test_mistakes_are_named(itokit, runs, line, message):
    assert message in itokit(line, code=2)


def test_rows_and_columns_are_chosen_by_options(itokit, runs):
    Path("other.csv").write_text(Path("high.csv").read_text().replace("time,Dose,y", "n,mg,z"))
    found = itokit("check decay.toml other.csv --period 1/4 --from 0.5 --until 2 --column y=z --column dose=mg --json")
    assert (found["rows"], found["first_time"], found["usual_gap"]) == (7, 0.5, 0.25)


@pytest.mark.slow
def test_check_points_out_a_stale_column_and_a_smooth_input_that_is_held(itokit):
    model = '[inputs.u]\n{}\n[states.x]\ndrift = "u - x"\ninitial = 0\n[sensors.y]\nvalue = "x"\nsd = 0.01\n{}'
    times = np.arange(200) / 2
    readings = (np.sin(times) - np.cos(times) + np.exp(-times)) / 2
    pd.DataFrame({"t": times, "u": np.sin(times), "y": readings[::4].repeat(4)}).to_csv("log.csv", index=False)
    Path("plain.toml").write_text(model.format("", ""))
    Path("mended.toml").write_text(model.format('hold = "cubic"', 'repeats = "skip"'))
    stale, held = itokit("check plain.toml log.csv --json")["warnings"]
    assert 'repeats = "skip"' in stale and 'hold = "cubic"' in held
    assert not itokit("check mended.toml log.csv --json")["warnings"]
    assert itokit("validate mended.toml log.csv --json")["rmse"]["y"] < 1e-3


@pytest.mark.slow
def test_counts_are_fitted_by_particles_without_being_asked(itokit):
    Path("rate.toml").write_text(
        "start = 0\n[params]\nrate = { value = 1, fit = true, min = 0 }\n[states.x]\ndrift = 0\ninitial = 0\n"
        '[sensors.n]\nvalue = "rate"\ndistribution = "poisson"\nintegrated = true\n'
    )
    Path("log.csv").write_text("t,n\n1,9\n3,22\n4,11\n")
    found = itokit("fit rate.toml log.csv --particles 10 --json")
    assert found["method"] == "particle" and found["converged"] and "mc_se" in found["params"]["rate"]
    assert (found["params"]["rate"]["value"], found["params"]["rate"]["se"]) == pytest.approx((10.5, 42**0.5 / 4), 0.01)


def test_plots_show_the_dates_of_a_log(itokit, runs):
    pd.read_csv("high.csv").assign(time=pd.date_range("2024-03-05", periods=10, freq="D")).to_csv("d.csv", index=False)
    study, log = files.load("decay.toml").with_params(k=0.5 / 86_400, level=-0.1), files.read_log("d.csv")
    filter = filtering.ExtendedKalmanFilter(study.model, study.sensors, study.prior)
    estimate = filter.run(log)
    for axis in (
        estimate.plot().axes[-1],
        estimate.plot_readings().axes[1],
        filtering.validate(filter, log).plot().axes[1],
    ):
        axis.figure.canvas.draw()
        assert axis.get_xlabel() == "date" and "2024-Mar" in axis.xaxis.get_offset_text().get_text()


@pytest.mark.parametrize(
    ("value", "error", "shown"),
    [
        (95.21337, 0.0604, ("95.213", "0.060")),
        (1234.5, 321.0, ("1230", "320")),
        (2.06134e-8, 1.34e-10, ("2.061e-8", "1.3e-10")),
        (-0.0001, 0.0996, ("0.00", "0.10")),
        (1.9e10, 1.3e12, ("0.0e12", "1.3e12")),
        (3.0, np.inf, (3.0, np.inf)),
    ],
)
def test_figures_end_at_the_second_digit_of_their_error(value, error, shown):
    assert with_error(value, error) == shown


@pytest.mark.slow
def test_theophylline(itokit, measured):
    log = f"{measured('theophylline.csv')} --group Subject --json"
    found = itokit(f"fit @theophylline {log} --out fitted.toml")
    assert found["converged"] and found["log_likelihood"] == pytest.approx(-235.610, abs=1e-3)
    assert [values(found)[name] for name in ("ka", "ke", "V")] == pytest.approx([1.4907, 0.0801, 0.4848], abs=1e-4)
    Path("each.toml").write_text(Path("fitted.toml").read_text().replace("fit = true", 'fit = "each"', 1))
    assert itokit(f"fit each.toml {log}")["log_likelihood"] == pytest.approx(-195.974, abs=1e-3)


@pytest.mark.slow
def test_silverbox(itokit, measured):
    log = f"{measured('silverbox.csv')} --period 1/610.35 --json"
    assert itokit(f"fit @silverbox {log} --from 67.2 --until 173.2 --out fitted.toml")["converged"]
    assert itokit(f"validate fitted.toml {log} --from 0.17 --until 66.4")["rmse"]["V2"] <= 0.45e-3
    Path("held.toml").write_text(Path("fitted.toml").read_text().replace('"cubic"', '"zero"'))
    for command in ("check", "fit"):
        assert 'hold = "cubic"' in " ".join(itokit(f"{command} held.toml {log} --from 67.2 --until 72")["warnings"])


@pytest.mark.slow
def test_emps(itokit, measured):
    found = itokit(f"fit @emps {measured('emps.mat')} --out fitted.toml --json")
    assert found["converged"] and values(found)["M"] == pytest.approx(95.1, abs=0.5)
    assert itokit(f"validate fitted.toml {measured('emps_pulses.mat')} --json")["rmse"]["qm"] < 9.2e-3


@pytest.mark.slow
def test_the_drive_needs_only_its_unit_of_time(itokit, measured):
    found = itokit(f"filter @drive {measured('drive.csv')} --time-unit ms --json")
    assert [found["last_state"][name]["mean"] for name in ("east", "north")] == pytest.approx([-7.52, -7.63], abs=0.1)


@pytest.mark.slow
def test_from_and_groups_start_integrals_and_clocks_afresh(itokit):
    Path("meter.toml").write_text(
        "start = 0\n[params]\nrate = { value = 1, fit = true }\n[states.x]\ndrift = 0\ninitial = 0\n"
        '[sensors.y]\nvalue = "rate"\nsd = 0.1\nintegrated = true\n'
    )
    Path("log.csv").write_text("run,y\n" + "a,2\n" * 8 + "b,2\n" * 8)
    for options in ("--from 5", "--group run"):
        assert values(itokit(f"fit meter.toml log.csv --period 1 {options} --json")) == pytest.approx({"rate": 2})

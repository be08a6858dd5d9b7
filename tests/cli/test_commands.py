import shutil
import subprocess
from pathlib import Path

import pandas as pd
import pytest

from itokit import control, files
from itokit.cli.choosing import choose_filter
from itokit.engine.storage import replacing


def test_filter_writes_the_estimate_and_its_plot(itokit):
    result = itokit("filter @duffing @log --json --out x.csv --plot x.png")
    assert (result["rows"], result["log_likelihood"]) == (100, pytest.approx(49.1, abs=0.7))
    table = pd.read_csv("x.csv")
    assert list(table.columns[:5]) == ["time", "x", "x_sd", "v", "v_sd"]
    assert table["log_likelihood"].sum() == pytest.approx(result["log_likelihood"])
    assert Path("x.png").read_bytes().startswith(b"\x89PNG")


@pytest.mark.slow
def test_a_cloud_that_collapses_gives_way_to_the_mixture_unless_the_user_chose_it(itokit):
    model = '[states.x]\ndrift = 0\ninitial = { mean = 0, sd = 100 }\n[sensors.y]\nvalue = "x"\nsd = 0.01\n'
    Path("wide.toml").write_text(model + '[sensors.z]\nvalue = "x"\nsd = 100\ndof = 4')
    Path("y.csv").write_text("time,y,z\n0,5,\n1,5.02,\n2,,5\n")
    result = itokit("filter wide.toml y.csv --json")
    assert result["method"] == "mixture" and "'z'" in result["chosen_because"]
    assert "cloud collapsed" in result["chosen_because"]
    assert result["last_state"]["x"] == pytest.approx({"mean": 5.01, "sd": 0.01 / 2**0.5}, abs=2e-4)
    for choice in ("--method particle", "--particles 10000"):
        result = itokit(f"filter wide.toml y.csv {choice} --json")
        assert result["method"] == "particle" and "--method mixture" in " ".join(result["warnings"])
        assert "chosen_because" not in result


@pytest.mark.slow
@pytest.mark.parametrize(
    ("value", "once", "usual"),
    [
        ("x", "ekf is exact", "ekf is exact"),
        ("x + 0.002 * x^2", "ekf is negligible", "ekf passes"),
        ("abs(x)", "particle are more exact", "mixture too far from the mixture"),
    ],
)
def test_the_commands_choose_their_filter_on_evidence_and_say_why(itokit, value, once, usual):
    state = '[states.x]\ndrift = "-x"\nnoise.w = 1\ninitial = { mean = 0.5, sd = 0.5 }\n'
    Path("m.toml").write_text(f'{state}[sensors.y]\nvalue = "{value}"\nsd = 0.2')
    Path("y.csv").write_text("time,y\n" + "".join(f"{row / 2},{0.2 + row % 3 / 4}\n" for row in range(12)))
    for command, expected in {"filter": once, "validate": usual}.items():
        method, reason = expected.split(" ", 1)
        result = itokit(f"{command} m.toml y.csv --json")
        assert (result["method"], result["warnings"]) == (method, []) and reason in result["chosen_because"]
    simulated = choose_filter(files.load("m.toml"), period=1, otherwise="particle")
    assert simulated.method == once.split()[0] and ("simulated" in simulated.reason) == (value != "x")


def test_a_wild_reading_in_the_starter_log_is_named_and_skipped(itokit):
    itokit("new rig")
    command = "filter rig/model.toml {} --set damping=0.3 --set stiffness=1 --set sensor_sd=0.05 --json"
    log = pd.read_csv("rig/log.csv", comment="#")
    for name, value in {"wild": -9999, "blank": None}.items():
        log.loc[100, "position"] = value
        log.to_csv(f"{name}.csv", index=False)
    wild, blank = itokit(command.format("wild.csv")), itokit(command.format("blank.csv"))
    assert wild["log_likelihood"] == blank["log_likelihood"] and not blank["warnings"]
    assert len(wild["warnings"]) == 1 and "at the times 20." in wild["warnings"][0]


def test_simulate_lands_on_the_last_time_and_reports_its_step(itokit):
    Path("u.csv").write_text("time,u\n0,1\n0.5,0\n")
    result = itokit("simulate @bounded --until 1 --every 0.3 --inputs u.csv --paths 4000 --out x.csv --json")
    assert result["last_state"]["x"] == pytest.approx({"mean": 1.5, "sd": 0.5}, abs=0.03)
    assert 0 < result["step"] <= 0.3
    assert pd.read_csv("x.csv").query("path == 0")["time"].tolist() == pytest.approx([0, 0.3, 0.6, 0.9, 1])


@pytest.mark.parametrize(
    ("line", "message"),
    [
        ("filter missing.toml @log", "Cannot read missing.toml"),
        ("filter @armadillo @log", "no column 'T_int'"),
        ("filter @duffing @log --particles many", "invalid"),
        ("filter @duffing @log --set mass=2", "'mass'"),
        ("filter @duffing @log --until -1", "leaves no row"),
        ("filter @duffing @log --out @log", "would replace the log"),
        ("filter @duffing @log --out nowhere/x.csv", "folder that exists"),
        ("filter @bounded @log", "sensors"),
        ("simulate @duffing --until 1 --order 3.5", "order must be"),
    ],
)
def test_bad_input_exits_with_2_and_one_line(itokit, line, message):
    assert message in itokit(line, code=2)


def test_a_numerical_failure_exits_with_1(itokit):
    assert "unstable" in itokit("simulate @duffing --until 100 --every 5 --step 5", code=1)


@pytest.mark.slow
def test_convergence_reports_slopes_and_steps(itokit):
    result = itokit("convergence @duffing --order 1.5 --order 2 --json --plot c.svg")
    assert result["slopes"] == pytest.approx({"1.5": 1.75, "2.0": 2}, abs=0.35)
    assert result["steps_for_tolerance"]["2.0"] > result["steps_for_tolerance"]["1.5"] > 0


@pytest.mark.slow
@pytest.mark.parametrize("method", ["guided", "mixture --particles 500", "ekf", "ukf", "enkf"])
def test_every_method_smooths(itokit, method):
    result = itokit(f"filter @duffing @log --method {method} --smooth --json --out x.csv")
    assert result["log_likelihood"] == pytest.approx(49, abs=4)
    assert pd.read_csv("x.csv")["x_sd"].mean() < 0.07


@pytest.mark.slow
@pytest.mark.parametrize("method", ["ukf", "particle --samples 30 --particles 200 --step 0.25"])
def test_fit_writes_a_model_file_that_keeps_the_comments(itokit, root, method):
    model = (root / "examples" / "models" / "duffing.toml").read_text().removesuffix("0.1\n")
    text = model + '"r"  # from the data sheet\n\n[params]\nr = { value = 0.2, fit = true, min = 0 }  # metres\n'
    Path("model.toml").write_text(text)
    result = itokit(f"fit model.toml @log --method {method} --out fitted.toml --json")
    assert result["params"]["r"]["value"] == pytest.approx(0.1, abs=0.03)
    assert Path("fitted.toml").read_text() == text.replace("0.2, fit", f"{result['params']['r']['value']!r}, fit")


@pytest.mark.slow
def test_control_saves_the_controller_and_compares_with_none(itokit):
    result = itokit("control @lqg --method lqr --period 0.1 --feedback filter --out lqg.controller --plot c.png --json")
    assert result["cost"] == pytest.approx(2.4161, abs=3 * result["cost_se"])
    assert result["comparison"]["no control"]["difference"] > 1
    assert control.load("lqg.controller").states == ("x", "v")


@pytest.mark.slow
def test_control_shows_the_notes_of_its_design(itokit, monkeypatch):
    monkeypatch.setattr("itokit.control.predictive.mpc._ENOUGH", -1)
    command = "control @lqg --method mpc --period 0.5 --paths 8"
    assert "No lookahead does as well" in itokit(command)
    assert len(itokit(f"{command} --json")["notes"]) == 1


@pytest.mark.slow
def test_control_heats_a_building_from_a_forecast_by_ilqg(itokit, root):
    command = "control @building --period 1800"
    assert "Give their log with --inputs" in itokit(command, code=2)
    result = itokit(f"{command} --inputs {root / 'data' / 'forecast_simulated.csv'} --json")
    assert result["method"] == "ilqg" and result["converged"] and result["violation"] <= 0.05
    assert 3.4627 < result["cost"] < 1.08 * 3.4627


@pytest.mark.slow
def test_control_regulates_without_end_up_to_a_given_time(itokit):
    Path("m.toml").write_text(
        '[inputs.u]\nrate = 4\n[inputs.aim]\nknown = true\n[states.x]\ndrift = "u"\ninitial = 0\n'
        '[cost]\nrunning = "(x - aim)^2 + u^2"\nhorizon = inf\n'
    )
    Path("aim.csv").write_text("aim\n1\n1\n")
    command = "control m.toml --method mpc --period 0.05 --lookahead 0.5 --inputs aim.csv --log-period 1"
    assert "so give --until" in itokit(command, code=2)
    result = itokit(f"{command} --until 10 --paths 2 --out c --json")
    assert (result["cost"], result["lookahead"]) == pytest.approx((1, 0.5), rel=0.005)
    assert control.load("c")(1e6, [0], {"aim": 2}) == pytest.approx(2, rel=0.05)
    assert "a forecast" in itokit("check m.toml")


def test_a_filter_is_tested_on_simulated_logs_like_the_users(itokit):
    result = itokit("filter @duffing @log --method ukf --runs 50 --json")
    assert result["simulated"]["x"]["coverage"] == pytest.approx(0.9, abs=0.03)


@pytest.mark.slow
def test_the_first_steps_work_as_printed(itokit):
    steps = [line[line.index("itokit") + 7 :] for line in itokit("new rig").splitlines() if "itokit " in line]
    outputs = [itokit(f"{step} --json --report page{number}.html") for number, step in enumerate(steps[:3])]
    assert (outputs[0]["noise"], outputs[0]["rows"]) == ("commutative", 301)
    for name, truth in {"damping": 0.3, "stiffness": 1, "sensor_sd": 0.05}.items():
        assert outputs[1]["params"][name]["value"] == pytest.approx(truth, abs=3 * outputs[1]["params"][name]["se"])
    assert Path("rig/log.csv").read_text().startswith("# Simulated")
    assert "exists already" in itokit("new rig", code=2)


def test_check_names_every_missing_column(itokit):
    message = itokit("check @armadillo @log", code=2)
    assert all(name in message for name in ("T_ext", "P_hea", "T_int"))


@pytest.mark.slow
def test_the_demo_keeps_its_chance_constraint_where_lqg_does_not(itokit):
    result = itokit("demo --json")
    assert result["violation"] <= 0.05 + 2 * result["violation_se"] < 0.5 < result["comparison"]["LQG"]["violation"]
    assert not result["warnings"] and "<img" in Path("itokit-demo/report.html").read_text()


def test_names_from_files_stay_text(itokit):
    name = "=<script>alert(1)</script>$\\frac$"
    model = (
        f"name = '{name}'\n[states.x]\ndrift = 0\nnoise.w = 1\ninitial = 0\n[sensors.'{name}']\nvalue = 'x'\nsd = 1\n"
    )
    Path("model.toml").write_text(model)
    Path("log.csv").write_text(f"time,{name}\n0,0\n1,99\n")
    itokit("filter model.toml log.csv --method ekf --out x.csv --report x.html --seed 7")
    page = Path("x.html").read_text()
    assert (
        "<script" not in page
        and "&lt;script&gt;" in page
        and "http" not in page.replace("http-equiv", "").split("base64")[0]
    )
    assert "more than 6 sd" in page and "--seed 7" in page and "itokit 0." in page
    assert pd.read_csv("x.csv").columns[-1] == f"'{name}_innovation"


def test_a_failed_write_leaves_the_old_file(tmp_path):
    (tmp_path / "x").write_text("old")
    with pytest.raises(KeyboardInterrupt), replacing(tmp_path / "x") as stream:
        stream.write(b"half")
        raise KeyboardInterrupt
    assert [path.read_text() for path in tmp_path.iterdir()] == ["old"]


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("#" * 2**20 + "\n", "larger than the limit"),
        (f"[states.x]\ninitial = 0\ndrift = '{'x+' * 30_000}x'", "longer than"),
        ("".join(f"[states.x{n}]\ninitial = 0\ndrift = 0\n" for n in range(201)), "200 states"),
        ("[states.x]\ninitial = 0\ndrift = 0\n" + "".join(f"noise.w{n} = 'x'\n" for n in range(50)), "terms"),
    ],
    ids=["file", "expression", "states", "terms"],
)
def test_limits_are_refused(itokit, text, message):
    Path("model.toml").write_text(text)
    assert message in itokit("simulate model.toml --until 1", code=2)


def test_a_stop_and_a_scheme_reach_the_commands(itokit):
    model = "[inputs.u]\n[states.x]\ndrift = '1 + u'\nnoise.w = 1\ninitial = 0\n"
    model += "[cost]\nhorizon = 20\nstop = 'abs(x) >= 1'\n"
    Path("model.toml").write_text(model)
    result = itokit("simulate model.toml --until 20 --paths 20000 --scheme exponential --json")
    assert (result["scheme"], result["stopped"]) == ("exponential", 1)
    assert result["mean_stop_time"] == pytest.approx(0.7616, rel=0.02)


def test_a_read_only_file_is_not_replaced(itokit):
    (path := Path("kept.csv")).write_text("mine")
    path.chmod(0o444)
    assert "read-only" in itokit("simulate @duffing --until 1 --out kept.csv", code=2) and path.read_text() == "mine"


@pytest.mark.slow
def test_export_writes_a_filter_and_a_saved_controller_that_pass_their_self_test(itokit, tmp_path):
    itokit("control @lqg --period 0.1 --method lqr --out gain.controller")
    facts = itokit("export @lqg --filter ukf --controller gain.controller --float32 --prefix rig --out c --json")
    assert (facts["filter"], facts["controller"], facts["precision"]) == ("ukf", "lqr", "single")
    assert "typedef float rig_real;" in (tmp_path / "c" / "rig.h").read_text()
    assert "gain.controller" in itokit("export @lqg --controller gain.controller --out c --report gain.controller", 2)
    if not shutil.which("cc"):
        pytest.skip("there is no C compiler")
    subprocess.run(["cc", facts["selftest"], facts["source"], "-lm", "-o", "selftest"], check=True)
    assert subprocess.run("./selftest", capture_output=True).stdout.startswith(b"Passed")


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ("--filter mixture", "cannot be exported"),
        ("--filter none", "nothing to export"),
        ("--prefix 1st", "no name in C"),
        ("--particles 50", "--filter particle"),
        ("--from 3", "--log"),
    ],
)
def test_export_refuses_with_the_reason(itokit, options, message):
    assert message in itokit(f"export @lqg {options} --out c", 2)

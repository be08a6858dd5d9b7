"""The control command chooses its designer and its filter, and export follows it."""

from pathlib import Path

import pytest

from itokit import control


@pytest.mark.slow
def test_the_readmes_chain_of_commands_keeps_to_one_filter_and_shows_the_designers(itokit):
    itokit("new rig")
    filtered = itokit(
        "filter rig/model.toml rig/log.csv --set damping=0.3 --set stiffness=1 --set sensor_sd=0.05 --json"
    )
    designed = itokit("control rig/model.toml --period 0.2 --feedback filter --out c --report c.html --json")
    exported = itokit("export rig/model.toml --controller c --out firmware --json")
    assert filtered["method"] == designed["feedback"] == exported["filter"]
    assert exported["controller"] == designed["method"]
    costs = {row["method"]: row["cost"] for row in designed["tried"] if row["cost"]}
    assert set(costs) == {"lqr", "ilqg", "gradient", "dp"}
    assert costs[designed["method"]] <= 1.005 * min(costs.values()) < costs["lqr"]
    assert "cannot be exported" in Path("c.html").read_text()


@pytest.mark.slow
def test_the_flags_of_the_earlier_default_serve_without_a_method(itokit):
    text = itokit("control @lqg --period 0.5 --order 1 --step 0.05 --scheme taylor --seed 3 --threads 1 --paths 100")
    assert "The designers" in text and "lqr is exact" in text


@pytest.mark.slow
@pytest.mark.parametrize(
    ("scored", "asked", "written"),
    [
        ("ukf", "", "ukf"),
        ("ukf", "--filter ekf", "ekf"),
        ("particle --particles 200", "", "particle"),
        ("enkf", "", "ukf"),
    ],
)
def test_export_writes_the_filter_that_the_controller_was_scored_with(itokit, scored, asked, written):
    itokit(f"control @lqg --method lqr --period 0.5 --paths 4 --feedback filter --filter {scored} --out c")
    assert control.load("c").feedback.method == scored.split()[0]
    facts = itokit(f"export @lqg --controller c {asked} --out firmware --json")
    assert facts["filter"] == written and facts["chosen_because"]
    assert any("cannot be exported" in each for each in facts["warnings"]) == (scored == "enkf")
    assert written != "particle" or "200 particles" in Path(facts["header"]).read_text()

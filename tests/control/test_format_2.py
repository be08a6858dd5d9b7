"""The files in format_2 were written by release a4a8d40, and must never be written again.

Each controller was saved after its first `SAVED` calls. `continued.json` holds the inputs that the same release then
chose in the other calls. The plant is ``dx = (load - x + u) dt + 0.1 dW``. All but `dp` have a slew limit.
"""

import json
from pathlib import Path

import numpy as np
import pytest

from itokit import control

FOLDER = Path(__file__).with_name("format_2")
SAVED = 2
CALLS = [(0.0, 1.0), (0.25, 0.7), (0.5, 0.55), (0.75, 0.2), (1.0, 0.3), (1.25, -0.1)]


@pytest.mark.parametrize("name", ["lqr", "endless_lqr", "ilqg", "mpc", "endless_mpc", "gradient", "pi", "dp", "mppi"])
def test_a_controller_goes_on_as_it_did_in_its_release(name):
    then = json.loads((FOLDER / "continued.json").read_text())[name]
    controller = control.load(FOLDER / f"{name}.controller")
    chosen = np.array([controller(t, [x]) for t, x in CALLS[SAVED:]])
    assert chosen == pytest.approx(np.array(then), abs=1e-7)

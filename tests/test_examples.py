"""Each example at a small size."""

import importlib.util
import re
import shutil
import subprocess
import sys

import numpy as np
import pytest

pytestmark = pytest.mark.slow


@pytest.fixture
def figures(root, tmp_path):
    """Run an example, and return the numbers that follow a pattern in what it prints."""

    def run(name, pattern, *arguments):
        line = [sys.executable, root / "examples" / f"{name}.py", *arguments, "--quick", "--out", tmp_path / "x.png"]
        finished = subprocess.run(line, capture_output=True, text=True, cwd=tmp_path)
        assert finished.returncode == 0, finished.stderr
        assert (tmp_path / "x.png").stat().st_size > 10_000
        return [float(number) for number in re.findall(pattern + r"([\d.]+)", finished.stdout)]

    return run


def test_attitude(figures):
    slopes = figures("attitude", "slope ")
    assert slopes == pytest.approx([0.5, 1, 1.5, 2], abs=0.15)


def test_radar(figures):
    gaussian_euler, gaussian, particle_euler, particle = figures("radar", r"\[[\d.]+\.0, ")
    assert gaussian < 0.9 * gaussian_euler and particle < 0.5 * particle_euler
    assert particle == pytest.approx(gaussian, rel=0.1)


def test_carrier(figures):
    particle, particle_lost, extended, extended_lost = figures("carrier", "(?:within a cycle|3 sd off in) ")
    assert particle < 0.65 < extended
    assert particle_lost == 0 < extended_lost


def test_with_filterpy(figures):
    for euler, _, ours in np.reshape(figures("with_filterpy", "velocity RMSE "), (2, 3)):
        assert ours < 0.6 * euler


def test_two_peaks(figures):
    cloud, mean = figures("two_peaks", "from the \\w+ ")
    assert cloud < mean / 5


def test_reactor(figures):
    careful, plain, _ = figures("reactor", "limit in ")
    assert careful < 7 and plain > 50  # 5%, and three standard errors of 1000 paths


@pytest.mark.skipif(not importlib.util.find_spec("gtsam"), reason="the measured Plaza data come with the extra 'plaza'")
def test_plaza(figures):
    found = figures("plaza", "(?:RMSE|range scale) ")
    assert max(found[::2]) < 0.5  # a filter without the range scale is 4 m off
    assert found[1::2] == pytest.approx([1.07, 1.07], abs=0.01)


def test_tanks(figures, measured):
    assert max(figures("tanks", "RMSE ", measured("cascaded_tanks.csv"))) <= 0.25


def test_silverbox(figures, measured):
    plain, damped = figures("silverbox", "test RMSE ", measured("silverbox.csv"))
    assert damped < 0.28 < plain < 0.35  # on the gentle first third of the test record


def test_emps(figures, measured):
    assert figures("emps", "mass ", measured("emps.mat"), measured("emps_pulses.mat")) == pytest.approx([95.1], abs=0.5)


@pytest.mark.skipif(
    not (shutil.which("arm-none-eabi-gcc") and shutil.which("qemu-system-arm")),
    reason="gcc-arm-none-eabi or qemu-system-arm is not installed",
)
def test_cortex_m4(figures):
    found = figures("cortex_m4", "(?:second in|Python's by|stack) ")
    upright, off, stack = found[::3], found[1::3], found[2::3]
    assert upright == [100, 100]
    assert off[0] < 0.001 and off[1] < 0.05  # of forces up to 10 N
    assert 100 < min(stack) <= max(stack) < 2048

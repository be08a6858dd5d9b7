"""Each example at a small size."""

import importlib.util
import re
import shutil
import subprocess
import sys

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
    assert slopes == sorted(slopes) and slopes[-1] > 1.7


def test_radar(figures):
    gaussian_euler, gaussian, particle_euler, particle = figures("radar", r"\[[\d.]+\.0, ")
    assert gaussian < gaussian_euler and particle < particle_euler


def test_carrier(figures):
    assert figures("carrier", "within a cycle ")[0] < 0.9


def test_two_peaks(figures):
    cloud, mean = figures("two_peaks", "from the \\w+ ")
    assert cloud < mean / 3


def test_reactor(figures):
    careful, plain, _ = figures("reactor", "limit in ")
    assert careful < 7 and plain > 50  # 5%, and three standard errors of 1000 paths


@pytest.mark.skipif(not importlib.util.find_spec("gtsam"), reason="the measured Plaza data come with the extra 'plaza'")
def test_plaza(figures):
    assert figures("plaza", "range scale ") == pytest.approx([1.07, 1.07], abs=0.01)


def test_tanks(figures, measured):
    assert max(figures("tanks", "RMSE ", measured("cascaded_tanks.csv"))) <= 0.30


def test_silverbox(figures, measured):
    assert max(figures("silverbox", "test RMSE ", measured("silverbox.csv"))) <= 0.6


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

"""Code stays in memory while it is wanted, and no longer."""

import gc
import weakref

import pytest

from itokit import filtering, sde
from itokit.engine.caching import remembered
from itokit.engine.compiler.formula import Formula, symbols
from itokit.engine.compiler.llvm import jit


def shifted(by):
    (x,) = symbols(1)
    return Formula.of([x], x + by)


class Result:
    def __init__(self, *arguments):
        self.arguments = arguments


@pytest.fixture
def build():
    """A remembered function, with a weak reference to each result that it has made."""

    @remembered
    def build(*arguments):
        result = Result(*arguments)
        build.results.append(weakref.ref(result))
        return result

    build.results = []
    return build


def alive(references):
    gc.collect()
    return sum(reference() is not None for reference in references)


def test_results_live_as_long_as_their_formulas(build):
    formulas = [shifted(k) for k in range(-200, 200)]  # -1.0 and -2.0 have one hash
    for _ in range(3):
        assert all(build((each, "a")).arguments == ((each, "a"),) for each in formulas)
        assert alive(build.results) == len(build.results) == 400
    formulas.clear()
    assert alive(build.results) <= 10


def test_equal_formulas_that_come_and_go_are_not_built_again_and_again(build):
    for _ in range(5):
        for k in range(30):
            build(shifted(k))
        gc.collect()
    assert len(build.results) <= 2 * 30


def test_one_formula_does_not_keep_all_that_it_was_ever_used_with(build):
    lasting = shifted(0.5)
    for k in range(400):
        build(lasting, shifted(k))
    assert alive(build.results) < 100


@pytest.fixture
def codes(monkeypatch):
    """A weak reference to all machine code that is loaded from now on, without help from the disk."""
    loaded = []

    class Watched(jit.Code):
        def __init__(self, *arguments):
            super().__init__(*arguments)
            loaded.append(weakref.ref(self))

    monkeypatch.setenv("ITOKIT_CACHE", "off")
    monkeypatch.setattr(jit, "Code", Watched)
    return loaded


def decay(rate):
    return sde.Model(lambda t, x, u, p: -rate * x, states=1)


def simulated(model):
    return sde.simulate(model, 1, [0, 1], step=1, order=0.5, paths=2).states[0, -1, 0]


def filtered(model):
    sensors = [filtering.Sensor("y", lambda t, x, u, p: x[0], 1)]
    filter = filtering.ExtendedKalmanFilter(model, sensors, filtering.Prior(1, start=0), step=1, order=0.5)
    return filter.update(1, [0])[0]


@pytest.mark.slow
@pytest.mark.parametrize(("use", "count"), [(simulated, 400), (filtered, 40)])
def test_the_code_of_dropped_models_is_freed_and_that_of_a_live_one_is_not(codes, use, count):
    kept = decay(0.4321)
    first = use(kept)
    for k in range(1, count + 1):
        use(decay(k / (count + 609)))
    assert len(codes) >= count
    assert alive(codes) <= 30
    loaded = len(codes)
    assert use(kept) == use(decay(0.4321)) == first
    assert len(codes) == loaded

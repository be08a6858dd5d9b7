import numpy as np
import pytest
from scipy import stats

from itokit.engine.compiler import Program, standard_normals
from itokit.engine.compiler.formula import Formula, ca, symbols
from itokit.engine.compiler.llvm.normals import philox

# The known-answer vectors of the Random123 library: counter, key, result.
KNOWN_ANSWERS = [
    ([0] * 4, [0] * 2, [0x6627E8D5, 0xE169C58D, 0xBC57AC4C, 0x9B00DBD8]),
    ([0xFFFFFFFF] * 4, [0xFFFFFFFF] * 2, [0x408F276D, 0x41C83B0E, 0xA20BC7C6, 0x6D5451FD]),
    (
        [0x243F6A88, 0x85A308D3, 0x13198A2E, 0x03707344],
        [0xA4093822, 0x299F31D0],
        [0xD16CFE09, 0x94FDCCEB, 0x5001E420, 0x24126EA1],
    ),
]


@pytest.mark.parametrize(("counter", "key", "result"), KNOWN_ANSWERS)
def test_philox_gives_the_published_answers(counter, key, result):
    assert philox(counter, key) == result


def test_compiled_normals_are_box_muller_of_philox():
    normals = standard_normals(16, 3, key=(7 << 32) + 5, stream=9, first_path=100)
    for path in range(3):
        for block in range(4):
            first, second = philox([block, 0, 100 + path, 9], [5, 7])[:2]
            radius = np.sqrt(-2 * np.log(((first << 8) + (second >> 24) + 0.5) / 2**40))
            angle = np.pi / 2 * ((((second & 0xFFFFFF) >> 2) + 0.5) / 2**22 - 0.5 + (second & 3))
            assert normals[block // 2 * 8 + block % 2 + np.array([0, 2]), path] == pytest.approx(
                radius * np.array([np.sin(angle), np.cos(angle)])
            )


def test_normals_have_the_right_shape_tails_and_no_correlation():
    normals = standard_normals(40, 250_000, key=1)
    assert stats.kstest(normals[:8].ravel(), "norm").pvalue > 0.001
    for limit in (3, 4, 4.5):
        expected = normals.size * 2 * stats.norm.sf(limit)
        assert abs((abs(normals) > limit).sum() - expected) < 4 * np.sqrt(expected)
    for values in (normals, normals**2, np.vstack([normals[:20, 1:], normals[:20, :-1]])):
        assert abs(np.corrcoef(values) - np.eye(40)).max() < 4.5 / np.sqrt(250_000)


def compiled(function, *arguments):
    program = Program()
    program.write("y", function(*ca.vertsplit(program.read("x", len(arguments)))))
    return program.compile()(len(arguments[0]), {"x": np.array(arguments)})["y"][0]


UNARY = "sin cos tan exp expm1 tanh log atan asin acos sinh cosh log1p sqrt fabs floor ceil sign"


@pytest.mark.parametrize("name", [*UNARY.split(), "atan2", "hypot", "fmod", "copysign"])
def test_vector_functions_are_within_four_ulp(name):
    random = np.random.default_rng(0)
    special = [0, np.inf, -np.inf, np.nan, -740, 709.7, 5e-324, 1e300, *(np.arange(99) * np.pi / 2)]
    x = np.append(random.normal(size=50_000) * 10 ** random.uniform(-5, 7, 50_000), special)
    arguments = [x] if name in UNARY.split() else [np.append(x, special), np.append(random.permutation(x), special)]
    with np.errstate(all="ignore"):
        expected = getattr(np, name)(*arguments)
    result, finite = compiled(getattr(ca, name), *arguments), np.isfinite(expected)
    assert (abs(result[finite] - expected[finite]) <= 4 * np.spacing(abs(expected[finite]))).all()
    np.testing.assert_array_equal(result[~finite], expected[~finite])


def test_a_formula_agrees_with_casadi_when_evaluated_rebuilt_and_compiled():
    def function(a, b):
        return ca.if_else(ca.logic_and(a < b, b != 0), ca.fmin(a, 2 * b) ** 2, 1 / a) + ca.erf(a) * ca.fabs(b) ** 0.3

    x = np.random.default_rng(1).normal(size=(2, 21))
    (v,) = symbols(2)
    expected = ca.Function("f", [v], [function(v[0], v[1])])(x).full().ravel()
    formula = Formula.of([v], function(v[0], v[1]))
    assert formula(x)[0] == pytest.approx(expected)
    assert Formula.of([v], formula.symbolic(v))(x)[0] == pytest.approx(expected)
    assert compiled(function, *x) == pytest.approx(expected)


def test_totals_and_normals_do_not_depend_on_threads():
    program = Program()
    total = program.variable(0)
    with program.loop(50):
        program.set((total, total + ca.sum1(program.normals(3))))
    program.write("each", total)
    program.total("all", total)
    one, three = (program.compile()(10_001, {}, threads=threads, rounds=1e4) for threads in (1, 3))
    assert one["all"] == three["all"] == pytest.approx(one["each"].sum())
    assert one["each"][0] == pytest.approx(standard_normals(150, 10_001).sum(axis=0))

"""Compiled matrix algebra against NumPy, on both sides of the size at which loops take over."""

import numpy as np
import pytest

from itokit.engine.compiler import Program, matrices, standard_normals
from itokit.engine.compiler.factors import eliminate, semidefinite_root, solve_triangular, triangulate
from itokit.engine.compiler.formula import ca

PATHS = 11


def compiled(function, *arrays):
    """Apply a function of matrices to (path, row, column) arrays."""
    program = Program()
    given = [ca.reshape(program.read(str(n), a[0].size), a[0].shape) for n, a in enumerate(arrays)]
    result = matrices.read(function(program, *(matrices.hold(program, each) for each in given)))
    program.write("result", result)
    output = program.compile()(PATHS, {str(n): a.T.reshape(-1, PATHS) for n, a in enumerate(arrays)})["result"]
    return output.reshape(*result.shape[::-1], PATHS).T


@pytest.mark.parametrize("size", [1, 3, 5, 12])
def test_products_and_sums(size):
    a, b = np.random.default_rng(size).normal(size=(2, PATHS, size, size))
    result = compiled(lambda program, a, b, c: (a @ b.T + a * 3 - b) @ c, a, b, b[..., :2])
    assert result == pytest.approx((a @ b.mT + 3 * a - b) @ b[..., :2])


@pytest.mark.parametrize(("size", "rank"), [(3, 3), (3, 1), (9, 9), (9, 4)])
def test_the_root_of_a_covariance_keeps_its_rank_in_any_units(size, rank):
    factor = np.random.default_rng(0).normal(size=(PATHS, size, rank)) * np.logspace(-6, 6, size)[:, None]
    cov = factor @ factor.mT
    root = compiled(lambda program, a: semidefinite_root(a, a), cov)
    sd = np.sqrt(np.einsum("pii->pi", cov))[..., None]
    assert abs((root @ root.mT - cov) / sd / sd.mT).max() < 1e-9
    assert not np.triu(root, 1).any() and abs(root[..., rank:] / sd).max(initial=0) < 1e-5


@pytest.mark.parametrize("size", [2, 6])
def test_each_path_squares_its_matrix_as_often_as_it_wants(size):
    a = np.random.default_rng(0).normal(size=(PATHS, size, size))

    def squared(program, matrix, counts):
        power, left = matrices.variable(program, matrix), program.variable(counts)
        with program.loop_while(left > 0):
            matrices.assign(program, [power], [power @ power], where=left > 0)
            program.set((left, left - 1))
        return power

    counts = np.arange(PATHS) % 4
    expected = [np.linalg.matrix_power(matrix, 2**count) for matrix, count in zip(a, counts)]
    assert compiled(squared, a, counts.reshape(-1, 1, 1)) == pytest.approx(np.array(expected))


def in_memory(function, solo, *arrays):
    """Apply a function to matrices in memory, with the work along their rows if `solo`, and else across paths."""
    program = Program(solo=solo)
    result = function(*(matrices.read_rows(program, str(n), *a.shape) for n, a in enumerate(arrays)))
    matrices.write_rows("result", result)
    given = {str(n): a[..., None] for n, a in enumerate(arrays)}
    return program.compile()(1, given, records={"result": result.shape[0]})["result"][..., 0]


@pytest.mark.parametrize("solo", [False, True])
@pytest.mark.parametrize(("size", "width", "rank"), [(1, 1, 1), (5, 3, 3), (11, 20, 11), (9, 130, 6)])
def test_triangulation_keeps_each_rows_digits(solo, size, width, rank):
    random, units = np.random.default_rng(size), np.logspace(-20, 20, size)[:, None]
    a = random.normal(size=(size, rank)) @ random.normal(size=(rank, width))
    factor = in_memory(triangulate, solo, a * units) / units
    assert factor @ factor.T == pytest.approx(a @ a.T, abs=1e-11)
    assert not np.triu(factor, 1).any() and (factor.diagonal() >= 0).all()


@pytest.mark.parametrize("solo", [False, True])
def test_products_solutions_and_rotations_in_memory(solo):
    a, b = np.random.default_rng(0).normal(size=(2, 43, 43))
    lower = np.linalg.cholesky(a @ a.T + np.eye(43))
    assert in_memory(lambda a, b: a @ b.T + a, solo, a, b) == pytest.approx(a @ b.T + a)
    assert in_memory(solve_triangular, solo, lower, b) == pytest.approx(np.linalg.solve(lower, b))
    corner = np.vstack([lower[:3, :3], np.zeros((40, 3))])
    rotated = in_memory(lambda corner, rows: eliminate(corner, rows) or corner, solo, corner, b)
    assert rotated == pytest.approx(np.linalg.cholesky(corner @ corner.T + b @ b.T)[:, :3])


def test_derivatives_pass_through_memory():
    a, direction = np.random.default_rng(0).normal(size=(2, 6, 9))
    program = Program(tangents=True)
    along = program.variable(0)
    program.set((program.tangent(along), 1))
    factor = matrices.read(triangulate(matrices.Matrix.of(program, a + along * ca.SX(direction))))
    program.write("slopes", program.tangent(factor))
    up, down = (np.linalg.cholesky(each @ each.T) for each in (a + 1e-6 * direction, a - 1e-6 * direction))
    assert pytest.approx((up - down) / 2e-6, abs=1e-7) == program.compile()(1, {})["slopes"].reshape(6, 6).T


def test_one_path_gets_all_its_sines_from_few_calls():
    program, angles = Program(solo=True), np.linspace(0.1, 3, 19)
    given = program.shared("angles", 19)
    program.write("values", ca.exp(ca.sin(given) + ca.cos(given[0])) * ca.sqrt(given))
    values = program.compile()(1, {"angles": angles})["values"][:, 0]
    assert values == pytest.approx(np.exp(np.sin(angles) + np.cos(0.1)) * np.sqrt(angles), rel=1e-14)


def test_normals_drawn_aside_do_not_depend_on_a_neighbours_loop():
    program = Program()
    left = program.variable(program.read("rounds", 1))
    with program.aside(), program.loop_while(left > 0):
        program.normals(3)
        program.set((left, left - 1))
    with program.aside():
        aside = program.normals(5)
    program.write("z", aside, program.normals(5))
    few, many = (program.compile()(2, {"rounds": [[1, rounds]]})["z"] for rounds in (1, 50))
    assert np.array_equal(few, many) and np.array_equal(few[5:], standard_normals(5, 2))
    assert not np.isin(few[:5], standard_normals(200, 2)).any()

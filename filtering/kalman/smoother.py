"""The Rauch-Tung-Striebel smoother in square-root form."""

import numpy as np

from ...engine.caching import built_once
from ...engine.checks import Array
from ...engine.compiler import Kernel, Program
from ...engine.compiler.factors import solve_triangular, triangulate
from ...engine.compiler.matrices import Matrix, product, read, read_rows
from .belief import Belief, side_by_side


@built_once
def _kernel(states: int) -> Kernel:
    """Given the state x, the origin is ``origin + cross @ inverse(factor) @ (x - mean)``, with the error `rest`."""
    program = Program(solo=True)
    smoothed = Belief.empty(program, states, False)
    smoothed.read("last")
    with program.loop(program.shared("rows", 1)):
        mean, origin = (program.read(name, states) for name in ("mean", "origin"))
        factor, cross, rest = (read_rows(program, name, states, states) for name in ("factor", "cross", "rest"))
        both, carried, own = side_by_side(program, states, states, states)
        product(cross, solve_triangular(factor, smoothed.factor), out=carried)
        own.copy(rest)
        shift = cross @ solve_triangular(factor, Matrix.of(program, smoothed.own_mean() - mean))
        smoothed.mean.put((origin + read(shift)).T)
        triangulate(both, out=smoothed.factor)
        smoothed.write("smoothed")
    return program.compile()


def rauch_tung_striebel(linked: Array) -> tuple[Array, Array]:
    """Return the smoothed means and covariances, from the records of beliefs that are linked to the row before."""
    states, rows, back = linked.shape[2] // 2, len(linked) - 1, linked[:0:-1]
    last = linked[-1, : 1 + states, :states]
    arrays = {
        "mean": back[:, 0, :states],
        "origin": back[:, 0, states:],
        "factor": back[:, 1 : 1 + states, :states],
        "cross": back[:, 1 + states :, :states],
        "rest": back[:, 1 + states :, states:],
        "last": last,
    }
    arrays = {name: values.reshape(-1, states, 1) for name, values in arrays.items()} | {"rows": [rows]}
    records, beliefs = {"smoothed": rows * (1 + states)}, last[None]
    if rows:
        earlier = _kernel(states)(1, arrays, records=records, rounds=rows * states)["smoothed"]
        beliefs = np.concatenate([earlier.reshape(rows, 1 + states, states)[::-1], beliefs])
    with np.errstate(all="ignore"):
        return beliefs[:, 0].copy(), beliefs[:, 1:] @ beliefs[:, 1:].mT

"""The normals that kernels draw, as arrays."""

import numpy as np

from ..caching import built_once
from ..checks import Array
from .llvm.binding import CompiledRoutine
from .program import Program
from .routine import Job, Routine


@built_once
def _drawing_routine() -> CompiledRoutine:
    program = Program()
    with program.loop(program.shared("count", 1)):
        program.write("normals", program.normals(1))

    routine = Routine()
    sizes = routine.field("sizes", "given", 3)
    random = routine.field("random", "given", 3)
    count, paths, streams = (sizes.part(place).get() for place in range(3))
    with routine.loop(streams) as number:
        normals = routine.field("normals", "result")[routine.index(number * count * paths)]
        arrays = {"count": sizes, "normals": normals}
        records = {"normals": routine.index(count)}
        routine.launch("drawing", program.compile(), arrays, records, paths=routine.index(paths), random=random)
        random.part(2).put(random.part(2).get() + 1)
    return routine.finished()


def standard_normals(
    count: int, paths: int, key: int = 0, stream: int = 0, first_path: int = 0, streams: int = 1
) -> Array:
    """Return the first `count` normals of each path in so many `streams`, one below the other, as (normal, path)."""
    values = {"sizes": [count, paths, streams], "random": [*divmod(key, 2**32), stream]}
    binding = Job(_drawing_routine(), values, {}).bound()
    normals = np.empty((streams * count, paths))
    binding.point("normals", normals)
    binding.start_paths_at(first_path)
    binding.call()
    return normals

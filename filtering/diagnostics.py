"""Judge a filter's run, and say what to try."""

from collections.abc import Iterator, Sequence

import numpy as np

from ..sde.checks import Array
from ..sde.errors import listing
from .rows import Rows, Track


def collapsed(ess: Array, particles: int | None) -> Array:
    """Tell where the cloud rests on under 1% of the particles, or on fewer than three."""
    return ess < (min(max(0.01 * particles, 3), particles / 2) if particles else 0)


def doubts(sensors: Sequence[str], rows: Rows, track: Track, particles: int | None) -> Iterator[str]:
    """Yield a warning for each sign of trouble."""
    for name, rejected in zip(sensors, track.rejected.T):
        if rejected.any():
            yield (
                f"Sensor {name!r}: skipped {rejected.sum()} readings that were beyond its gate or impossible, "
                f"at the times {listing(rows.times[rejected].tolist())}. If they are sound, widen the gate or sd."
            )
    if (thin := np.flatnonzero(collapsed(track.ess, particles))).size:
        worst = thin[np.argmin(track.ess[thin])]
        surprise = np.nan_to_num(np.abs(track.innovations[worst]), posinf=1e300)
        yield (
            f"The cloud collapsed at the times {listing(rows.times[thin].tolist())} (rows {listing(thin + 1)}), so "
            f"the estimate and the log-likelihood are noisy. At worst {track.ess[worst]:.1f} of {particles} particles "
            f"counted, at time {rows.times[worst]:.12g}, where sensor {sensors[int(surprise.argmax())]!r} read "
            f"{surprise.max():.3g} sd from its prediction. The readings were used. Try more particles or the "
            "guided filter; for outliers, give the sensor a gate or dof."
        )

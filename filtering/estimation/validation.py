"""Score a model on logs that it was not fitted to."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import TYPE_CHECKING

import numpy as np

from ...engine import checks
from ...engine.checks import Array
from ...engine.errors import InputError, warn
from ...engine.findings import kind_of
from ...engine.progress import Progress, progress_bar, scaled
from ...sde.space import StateSpace
from ..charts import Series, readings_figure
from ..diagnostics import band_width, numerical_doubts
from ..estimate import RowInnovations
from ..filter import Filter
from ..recursion import Pass
from .findings import FitDoubt
from .records import Logs, Recording, about, labelled, records_of

if TYPE_CHECKING:
    import pandas
    from matplotlib.figure import Figure

# So many first rows set the state, but no more than this share of all.
_FIRST_ROWS, _FIRST_SHARE = 50, 0.1
_LEVEL = 0.9
# The first rows have not set the state if half of their innovations exceed this.
_UNSET = 3


@dataclass(frozen=True, kw_only=True, eq=False)
class Validation:
    """How well a model predicted the readings after the first rows. Each score is a dict by sensor.

    Attributes
    ----------
    rmse : dict of str to float
        The root of the mean squared error, in the sensor's unit. NaN for a sensor without readings.
    explained : dict of str to float
        The share of the readings' variance that the prediction explains: 1 is perfect, and 0 is no better than their
        mean.
    coverage : dict of str to float
        The share of the readings within the 90% band, which holds the model's noise and the sensor's.
    readings : dict of str to int
        How many were scored.
    ahead : float or None
    series
        What `to_pandas` and `plot` draw on. It may change.
    warnings : tuple of str
    """

    rmse: dict[str, float]
    explained: dict[str, float]
    coverage: dict[str, float]
    readings: dict[str, int]
    ahead: float | None
    series: Sequence[Series] = field(repr=False)
    warnings: tuple[str, ...]

    def to_pandas(self) -> pandas.DataFrame:
        """Return each scored reading with its sensor, its prediction and the sd of that, indexed by time.

        Returns
        -------
        pandas.DataFrame
            With a first column "experiment" if there are several.
        """
        import pandas

        parts = [
            pandas.DataFrame(
                ({"experiment": each.experiment} if each.experiment else {})
                | {"sensor": each.sensor, "reading": each.readings, "prediction": each.predictions, "sd": each.spreads},
                pandas.Index(each.times, name="time"),
            )
            for each in self.series
        ]
        return pandas.concat(parts)

    def plot(self) -> Figure:
        """Return a figure of the readings against the prediction and its band, with the errors beneath.

        Returns
        -------
        matplotlib.figure.Figure
        """
        title = "Free simulation" if self.ahead is None else f"Prediction {self.ahead:g} ahead"
        return readings_figure(self.series, title, autocorrelation=False)


def validate(filter: Filter, log: Logs, ahead: float | None = None, *, progress: bool = False) -> Validation:
    """Predict a log's readings from its inputs, and score the prediction.

    The filter uses the first 50 rows, or a tenth of all if that is less, to find the state. They are not scored.

    Parameters
    ----------
    filter : Filter
        With the fitted parameters, as from ``filter.with_params(**fit.model.params)``. It stays as it is.
    log : DataFrame, or several
        As for `fit`. The scores are over all experiments together.
    ahead : float, optional
        Predict each reading from those that are at least this much earlier. By default no later reading is used at
        all, which is a free simulation. The work grows with the rows that this time spans.
    progress : bool

    Returns
    -------
    Validation
    """
    records = records_of(filter, log)
    ahead = None if ahead is None else checks.positive("ahead", ahead)
    series, warnings = [], []
    with progress_bar(progress, sum(len(record.rows.times) for record in records), "Predicting") as tick:
        for record in records:
            with about(record.name):
                predicted, doubts = _predicted(record, ahead, tick)
            series += predicted
            warnings += [labelled(record.name, doubt) for doubt in doubts]
    bank = filter.recursion.sensors
    scores = [
        _scores([each for each in series if each.sensor == name], turn) for name, turn in zip(bank.names, bank.wraps)
    ]
    rmse, explained, coverage, readings = (dict(zip(bank.names, values)) for values in zip(*scores))
    if not any(readings.values()):
        raise InputError("No reading is left to score after the first rows. Give a longer log, or a shorter ahead.")
    warnings += [FitDoubt.NOTHING_TO_SCORE(name=name) for name, count in readings.items() if not count]
    return Validation(
        rmse=rmse,
        explained=explained,
        coverage=coverage,
        readings=readings,
        ahead=ahead,
        series=series,
        warnings=warn(warnings),
    )


def _predicted(record: Recording, ahead: float | None, tick: Progress) -> tuple[list[Series], list[str]]:
    recursion, rows, count = record.recursion, record.rows, len(record.rows.times)
    first = min(_FIRST_ROWS, int(_FIRST_SHARE * count))
    # How many rows the filter has used when it predicts each row. It is -1 for a row that comes too early to be scored.
    known = np.full(count, first)
    if ahead is not None:
        slack = 1e-6 * ahead + 4 * np.spacing(np.abs(rows.times).max())
        known = np.minimum(np.searchsorted(rows.times, rows.times - ahead + slack, side="right"), np.arange(count))
    known[(np.arange(count) < first) | (known < first)] = -1
    innovations, spreads = np.full((2, *rows.readings.shape), np.nan)
    state = recursion.first_state()
    blind = recursion.with_gates(-1)
    used = 0
    doubts: dict[object, str] = {}

    def note(taken: Pass, scored: Array, start: int) -> None:
        innovations[scored] = taken.track.innovations[scored - start]
        spreads[scored] = taken.track.spreads[scored - start]
        numerical = numerical_doubts(taken.rows, taken.track, recursion.instability)
        for doubt in (*numerical, *recursion.warnings(taken.state)):
            doubts.setdefault(kind_of(doubt), doubt)

    start = recursion.follow(state, rows.part(slice(first))).track.innovations if first else np.zeros(0)
    if (sizes := np.abs(start[~np.isnan(start)])).size and np.median(sizes) > _UNSET:
        doubts[FitDoubt.START_UNSET] = FitDoubt.START_UNSET(size=np.median(sizes))
    scored = np.flatnonzero(known >= 0)
    if np.array_equal(known[scored], scored):
        note(recursion.follow(state, rows, tick=tick), scored, 0)
        scored = scored[:0]
    for group in np.split(scored, np.flatnonzero(np.diff(known[scored])) + 1) if scored.size else ():
        if (origin := int(known[group[0]])) > used:
            state, used = recursion.follow(state, rows.part(slice(used, origin))).state, origin
        share = len(group) / (group[-1] + 1 - origin)
        taken = blind.follow(state, rows.part(slice(origin, group[-1] + 1)), tick=scaled(tick, share))
        note(taken, group, origin)
    never = np.zeros(innovations.shape, bool)
    by_row = RowInnovations(rows.times, rows.readings, innovations, spreads, never, never[:, 0], innovations)
    return by_row.series(recursion.sensors.names, record.epoch, record.name), list(doubts.values())


def _scores(series: list[Series], turn: float) -> tuple[float, float, float, int]:
    readings, errors, spreads = (
        np.concatenate(parts) for parts in zip(*((each.readings, each.errors, each.spreads) for each in series))
    )
    if not readings.size:
        return np.nan, np.nan, np.nan, 0
    space = StateSpace.circles([turn])
    squares = float(np.mean(errors**2))
    variance = float(np.mean(space.minus(readings[:, None], space.mean(readings[None])) ** 2))
    inside = float(np.mean(np.abs(errors) <= band_width(_LEVEL) * spreads))
    return squares**0.5, 1 - squares / variance if variance else np.nan, inside, len(readings)

"""Load a model file."""

from __future__ import annotations

import dataclasses
import math
import tomllib
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any, NamedTuple

from ..control import Cost
from ..engine import checks
from ..engine.errors import InputError
from ..engine.storage import PathLike, read_bytes, replacing
from ..filtering import Prior, Sensor
from ..filtering.prior import UniformPrior
from ..sde import Model
from ..sde.holds import DEGREES
from .expressions import ParsedExpression
from .scope import Scope
from .tables import Entry
from .text import marked_encoding

FORMAT = 1
MOST_BYTES = 2**20
_SENSOR_CHOICES = {"distribution": str, "integrated": bool, "repeats": str}


@dataclass(frozen=True)
class Study:
    """All that a model file holds.

    Attributes
    ----------
    model : sde.Model
    sensors : tuple of filtering.Sensor
    prior : filtering.Prior
    cost : control.Cost or None
    free : dict of str to (min, max)
        The parameters that are marked ``fit = true`` or ``fit = "each"``, with their bounds.
    text : str
        The file as it was read.
    each : tuple of str
        Those of them that get a value for each experiment.
    """

    model: Model
    sensors: tuple[Sensor, ...]
    prior: Prior
    cost: Cost | None
    free: dict[str, tuple[float, float]]
    text: str = field(repr=False)
    each: tuple[str, ...] = ()

    def with_params(self, **values: float) -> Study:
        """Return the study with other parameter values.

        Parameters
        ----------
        **values : float
            The new values, by name.

        Returns
        -------
        Study
        """
        return dataclasses.replace(self, model=self.model.with_params(**values))

    def save(self, path: PathLike) -> None:
        """Write the model file with the present parameter values. Comments and layout stay as they were.

        Parameters
        ----------
        path : str or path-like
        """
        import tomlkit

        try:
            document: Any = tomlkit.parse(self.text)
        except ValueError as error:
            raise InputError(f"Cannot rewrite the model file: {error}. Copy the values by hand.") from None
        written = _Params.of(Entry(tomllib.loads(self.text))["params"]).values
        for name, value in self.model.params.items():
            if value != written[name] and name not in self.model.unset:
                entry = document["params"][name]
                table, key = (entry, "value") if isinstance(entry, dict) else (document["params"], name)
                table[key] = value
        with replacing(path) as stream:
            stream.write(tomlkit.dumps(document).encode())


def load(path: PathLike) -> Study:
    """Read a model file. It is data: nothing in it is run as Python.

    Parameters
    ----------
    path : str or path-like
        A TOML file, as docs/model-file.md describes.

    Returns
    -------
    Study
    """
    content = read_bytes(path, MOST_BYTES)
    with Entry(None, str(path)).blamed():
        return _study(_decoded(content), Path(path).stem)


def _decoded(content: bytes) -> str:
    """Return the text, with newlines made uniform."""
    encoding = marked_encoding(content)
    try:
        text = content.decode(encoding)
    except UnicodeDecodeError as error:
        line = content.count(b"\n", 0, error.start) + 1
        raise InputError(f"Line {line} is not valid {encoding} text. Save the file as UTF-8.") from None
    return text.lstrip("\ufeff").replace("\r\n", "\n").replace("\r", "\n")


def _study(text: str, default_name: str) -> Study:
    try:
        document = Entry(tomllib.loads(text))
    except (ValueError, RecursionError) as error:
        raise InputError(f"This is not valid TOML: {error}. Expressions go in straight double quotes.") from None
    if document["format"].number(FORMAT) != FORMAT:
        document["format"].fail(f"this version of itokit reads format {FORMAT}. Upgrade itokit.")
    document.with_keys("states", "format name calculus start params inputs define sensors cost")
    scope = Scope.of(document)
    params = _Params.of(document["params"])
    model = _model(document, scope, params, document["name"].of_kind(str, default_name))
    sensors = tuple(_sensor(name, entry, scope) for name, entry in document["sensors"].items())
    prior = _prior(document, scope, model.params)
    return Study(model, sensors, prior, _cost(document, scope), params.free, text, tuple(params.each))


class _Params(NamedTuple):
    """The values, the bounds of the free ones, those fitted for each experiment, and the columns of logged ones."""

    values: dict[str, float | None]
    free: dict[str, tuple[float, float]]
    each: list[str]
    columns: dict[str, str]

    @classmethod
    def of(cls, section: Entry) -> _Params:
        values, free, each, columns = params = cls({}, {}, [], {})
        for name, entry in section.items():
            if not isinstance(entry.value, dict):
                values[name] = entry.number()
            elif entry["column"]:
                values[name] = entry.with_keys("column", "value")["value"].number()
                columns[name] = entry["column"].of_kind(str)
            else:
                values[name] = value = entry.with_keys("value", "fit min max column")["value"].number()
                low, high = entry.bounds()
                if not low <= value <= high:
                    entry.fail(f"the value {value:g} is outside min and max.")
                if (fit := entry["fit"].value) == "each":
                    each.append(name)
                elif entry["fit"] and not isinstance(fit, bool):
                    entry["fit"].fail(
                        f'must be true or false, or "each" for a value in each experiment, not {str(fit)[:40]!r}.'
                    )
                if fit:
                    free[name] = (low, high)
        return params


def _model(document: Entry, scope: Scope, params: _Params, name: str) -> Model:
    states = {key: entry.with_keys("drift", "noise initial min max wrap") for key, entry in document["states"].items()}
    inputs = dict(document["inputs"].items())
    noises = sorted({noise for entry in states.values() for noise, _ in entry["noise"].items()})
    if len(states) > checks.MOST_STATES or len(noises) > checks.MOST_NOISES:
        document["states"].fail(f"the limits are {checks.MOST_STATES} states and {checks.MOST_NOISES} noises.")
    for entry in inputs.values():
        entry.with_keys("", "min max column hold known rate move_cost")
        with entry.blamed():
            checks.choice("hold", entry["hold"].value if entry["hold"] else "zero", DEGREES)
    names = scope.names()
    return Model(
        scope.function([entry["drift"].expression(names) for entry in states.values()]),
        scope.function([[entry["noise"][noise].expression(names) for noise in noises] for entry in states.values()]),
        states=scope.states,
        inputs=scope.inputs,
        known=[key for key, entry in inputs.items() if entry["known"].of_kind(bool, False)],
        params=params.values,
        noises=noises,
        calculus=document["calculus"].of_kind(str, "ito"),
        bounds={key: entry.bounds() for key, entry in (states | inputs).items()},
        wrap={key: entry["wrap"].number() for key, entry in states.items() if entry["wrap"]},
        hold={key: entry["hold"].of_kind(str, "zero") for key, entry in inputs.items()},
        columns={key: entry["column"].of_kind(str, key) for key, entry in inputs.items()} | params.columns,
        name=name,
    )


def _prior(document: Entry, scope: Scope, params: dict[str, float]) -> Prior:
    names, means, sds, flat = scope.names(constant=True), [], [], []
    for index, (_, state) in enumerate(document["states"].items()):
        initial = state["initial"]
        if not initial:
            state.fail("needs the key 'initial', such as initial = 0 or initial = { mean = 0, sd = 1 }.")
        if not isinstance(initial.value, dict):
            mean, sd = initial.expression(names), ParsedExpression((0.0,))
        elif initial["min"] or initial["max"]:
            low, high = (initial.with_keys("min max", "")[end].expression(names).steps for end in ("min", "max"))
            mean = ParsedExpression((*low, *high, ("+", 2), 2.0, ("/", 2)))
            sd = ParsedExpression((*high, *low, ("-", 2), math.sqrt(12), ("/", 2)))
            flat.append(index)
        else:
            mean, sd = (initial.with_keys("mean", "sd")[key].expression(names) for key in ("mean", "sd"))
        centre, width = scope.function([mean, sd])(params)
        if not (math.isfinite(centre) and 0 <= width < math.inf):
            initial.fail(f"gives mean {centre:g} and sd {width:g}. Both must be finite, and the sd not negative.")
        means.append(mean)
        sds.append(sd)
    mean, sd, start = scope.function(means), scope.function(sds), document["start"].number()
    return (
        UniformPrior(mean, sd=sd, start=start, uniform_states=tuple(flat)) if flat else Prior(mean, sd=sd, start=start)
    )


def _sensor(name: str, entry: Entry, scope: Scope) -> Sensor:
    required = "value" if entry["distribution"] else "value sd"
    entry.with_keys(
        required, "sd column dof wrap gate correlation log_density distribution dispersion integrated repeats"
    )
    names = scope.names()
    sd, dispersion = (_setting(entry[key], scope) for key in ("sd", "dispersion"))
    density = None
    if entry["log_density"]:
        if "reading" in names:
            entry["log_density"].fail("'reading' stands for the reading here, so nothing else may have that name.")
        density = scope.function(entry["log_density"].expression({"reading", *names})).of_reading
    settings = {key: entry[key].number() for key in ("dof", "wrap", "gate")}
    settings |= {key: entry[key].of_kind(kind) for key, kind in _SENSOR_CHOICES.items() if entry[key]}
    correlation = {other: value.number() for other, value in entry["correlation"].items()}
    value, column = scope.function(entry["value"].expression(names)), entry["column"].of_kind(str)
    with entry.blamed():
        settings |= {"column": column, "correlation": correlation, "log_density": density, "dispersion": dispersion}
        return Sensor(name, value, sd, **settings)


def _setting(entry: Entry, scope: Scope) -> Any:
    """Return an expression as a function or, if it has no names, as a number. None if it is absent."""
    expression = entry.expression(scope.names())
    return None if not entry else scope.function(expression) if expression.names else float(expression({}))


def _cost(document: Entry, scope: Scope) -> Cost | None:
    rates, moves = (_per_input(document["inputs"], key) for key in ("rate", "move_cost"))
    if not (entry := document["cost"]):
        return None
    entry.with_keys("horizon", "running terminal discount constraints terminal_constraints stop risk")
    names = scope.names()
    settings = {key: entry[key].number() for key in ("discount", "risk") if entry[key]}
    settings["horizon"] = math.inf if entry["horizon"].value == "inf" else entry["horizon"].number(infinite=True)
    for key in ("constraints", "terminal_constraints"):
        if margins := [_margin(Entry(text, entry[key].key), names) for text in entry[key].of_kind(list, [])]:
            settings[key] = scope.function(margins)
    if entry["stop"]:
        settings["stop"] = scope.function(entry["stop"].expression(names))
    running, terminal = (scope.function(entry[key].expression(names)) for key in ("running", "terminal"))
    with entry.blamed():
        return Cost(running, terminal, rates=rates, moves=moves, **settings)


def _per_input(inputs: Entry, key: str) -> dict[str, float]:
    """Return the inputs' slew limits, or the costs of their moves."""
    found = {}
    for name, entry in inputs.items():
        if not entry[key]:
            continue
        if entry["known"].value:
            entry[key].fail("applies only to an input that a controller chooses, and this one is known.")
        found[name] = entry[key].number()
        if found[name] < 0 or (key == "rate" and found[name] == 0):
            entry[key].fail(f"must be above zero, not {found[name]:g}.")
    return found


def _margin(entry: Entry, names: set[str]) -> ParsedExpression:
    """Turn an inequality into a value that is above zero where it is broken."""
    *sides, comparison = entry.expression(names).steps
    if comparison not in (("<", 2), ("<=", 2), (">", 2), (">=", 2)):
        entry.fail(f'each must be one inequality, such as "x <= 1", not {str(entry.value)[:60]!r}.')
    return ParsedExpression((*sides, ("-", 2), *([("negate", 1)] if comparison in ((">", 2), (">=", 2)) else [])))

"""The header and the source of an export."""

from __future__ import annotations

import textwrap
from collections.abc import Iterator, Sequence
from pathlib import Path
from string import Template

import numpy as np

from ... import __version__
from ...control import Controller
from ...control.controller import places
from ...control.findings import CallDoubt
from ...engine.compiler import Job
from ...engine.compiler.c.functions import WIDTH, Unit
from ...filtering.findings import INACCURATE, SUMMARIES
from ...filtering.step import INACCURATE_BIT
from ...sde import Model
from ...sde.model import parameter_values
from .names import constants, remark
from .parts import Member, Part, filling, table

_FLAGS = {(kind.name, kind.bit): summary for kind, summary in SUMMARIES.items()}
_FLAGS["INACCURATE", INACCURATE_BIT] = f"{INACCURATE}: run the log in Python to learn more"
_TROUBLES = {
    CallDoubt.UNKEPT: "no plan keeps the constraints, and the input breaks them least",
    CallDoubt.UNSETTLED: "the plan had not settled at the limit on iterations",
    CallDoubt.NO_PLAN: "no plan stays finite, and the input is from the last one",
    CallDoubt.TOO_SOON: "two calls within half a period, each of which may use up the slew limit",
    CallDoubt.NO_FORECAST: "the forecast does not cover this time, and its nearest values stand in",
}


class Library:
    """The C of a filter's routine, a controller, or both. The `model` gives the names and their order."""

    def __init__(
        self,
        prefix: str,
        single: bool,
        model: Model,
        sensors: Sequence[str],
        filtering: Job | None,
        controller: Controller | None,
    ) -> None:
        self.prefix, self.unit = prefix, Unit(single, f"{prefix.upper()}_")
        self.model, self.sensors, self.controller = model, sensors, controller
        self._params, self.parts = parameter_values(model), {}
        shared = {"params": "state->params"}
        if filtering:
            given = {"now": "now", "readings": "readings", "new_inputs": "inputs", **shared}
            self.parts["filter"] = Part(self.unit, prefix, "filter", filtering, given)
        job = controller and controller.job("export", controller.state, controller.limits)
        self.shares_params = not job or np.array_equal(job.values.get("params", self._params), self._params)
        if job:
            given = {"now": "now", "x": "seen"} | (shared if self.shares_params else {})
            self.parts["controller"] = Part(self.unit, prefix, "controller", job, given)
        self.known = controller.forecast.names if controller else ()
        self.forecasts = bool(controller and controller.replans and self.known)
        self._interfaces = [*self.parts, *(["forecast"] if self.forecasts else [])]
        self._width = len(filtering.values["mean"]) if filtering else 0

    @property
    def state_bytes(self) -> int:
        """The size of the state."""
        return 8 * max(len(self._params), 1) + sum(part.state_bytes for part in self.parts.values())

    @property
    def table_bytes(self) -> int:
        """The size of the constants."""
        return 8 * len(self._params) + sum(part.table_bytes for part in self.parts.values())

    def sections(self, template: str, **values: object) -> dict[str, str]:
        """Return the sections of a packaged C file, with the values filled in. A line "//# title" starts each."""
        names = {"name": self.prefix, "NAME": self.prefix.upper(), "real": self.unit.arithmetic.real}
        values |= names | {"version": __version__}
        # It is cut first, as a user's name may look like such a line.
        sections = (part.partition("\n") for part in Path(__file__).with_name(template).read_text().split("//# ")[1:])
        return {title: Template(body).substitute(values).strip("\n") for title, _, body in sections}

    def header(self, summary: Sequence[str]) -> str:
        """Return the header, which opens with these paragraphs."""
        members = [Member("params", "double", len(self._params)).declaration + " /* may be changed between calls */"]
        members += [line for part in self.parts.values() for line in part.structure()]
        paragraphs = (textwrap.wrap(remark(each), WIDTH - 3) for each in summary)
        sections = self.sections(
            "header.h",
            summary="\n *\n".join("\n".join(f" * {line}" for line in lines) for lines in paragraphs),
            state_bytes=self.state_bytes,
            table_bytes=self.table_bytes,
            names="\n\n".join(self._names()),
            members=_indented(members),
            doubts=self._flags(_FLAGS),
            troubles=self._flags({(str(flag.name), flag.bit): text for flag, text in _TROUBLES.items()}),
            rows=self.parts["controller"].limits["forecast"] if self.forecasts else 0,
        )
        return "\n\n".join(sections[title] for title in ("opening", *self._interfaces, "closing")) + "\n"

    def _names(self) -> Iterator[str]:
        model, filters, upper = self.model, "filter" in self.parts, self.prefix.upper()
        groups = [
            ("STATE", "STATES", "The order of the states.", model.states),
            ("PARAM", "PARAMS", "The order of the parameters. The prior does not follow a change.", list(model.params)),
        ]
        if filters:
            groups += [("SENSOR", "SENSORS", "The order of the readings.", self.sensors)]
            groups += [("INPUT", "INPUTS", "The order of the inputs, for the filter.", model.inputs)]
        if self.controller:
            chosen = self.controller.inputs
            groups += [("CHOICE", "CHOSEN", "The order of the inputs that the controller chooses.", chosen)]
            groups += [("GIVEN", "KNOWN", "The order of the known inputs, for the controller.", self.known)]
        for kind, count, title, names in groups:
            values = [f" = {value!r}" for value in self._params.tolist()] if kind == "PARAM" else [""] * len(names)
            named = zip(constants(f"{upper}_{kind}", names), names, values)
            lines = [f"    {constant}, /* {remark(name)}{value} */" for constant, name, value in named]
            yield "\n".join([f"/* {title} */", "enum {", *lines, f"    {upper}_{count} /* {len(names)} */", "};"])

    def _flags(self, meanings: dict[tuple[str, int], str]) -> str:
        return "\n".join(
            f"#define {self.prefix.upper()}_{name} {bit}u /* {text} */" for (name, bit), text in meanings.items()
        )

    def source(self) -> str:
        """Return the C file."""
        unit, parts, name, real = self.unit, self.parts, self.prefix, self.unit.arithmetic.real
        tables = [table(unit, f"{name}_data_params", "double", self._params)] if len(self._params) else []
        starting = [filling("state->params", f"{name}_data_params[i]", len(self._params))]
        if "filter" in parts:
            starting += parts["filter"].starting()
            blanks = np.full(max(len(self.sensors), len(self.model.inputs)), np.nan)
            tables.append(table(unit, f"{name}_data_blanks", real, blanks))
        starting += [f"{name}_restart_control(state, 0);"] if self.controller else []
        seen = places(self.controller.states, self.model.states, "model") if self.controller else []
        sections = self.sections(
            "source.c",
            starting=_indented(starting),
            restarting=_indented(parts["controller"].starting() if self.controller else []),
            filter=parts["filter"].body if "filter" in parts else "",
            controller=parts["controller"].body if self.controller else "",
            width=self._width,
            seen=", ".join(f"x[{place}]" for place in seen),
            known=f"known ? {name}_forecast(state, t, known, 1) : {name.upper()}_OK"
            if self.forecasts
            else f"((void)known, {name.upper()}_OK)",
        )
        tables += [each for part in parts.values() for each in part.tables()]
        functions = [sections[title] for title in ("init", *self._interfaces)]
        return "\n\n".join([sections["opening"], *tables, *unit.definitions(), *functions]) + "\n"


def _indented(lines: Iterator[str] | Sequence[str]) -> str:
    return "\n".join(f"    {line}" for line in lines)

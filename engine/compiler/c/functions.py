"""A routine and its callees as C functions, with no allocation, no recursion, and a bound on every loop.

A callee runs its paths one after another. Every function returns a `Status`.
"""

from __future__ import annotations

import re
from collections import Counter
from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager

from .. import statements as st
from ..statements import NORMALS_IN_A_BLOCK, SPARE, Expression, Index, Listing, Most, Statement, Status, flattened
from .expressions import Arithmetic, Term, Type
from .normals import generator_source
from .precision import Precision
from .pruning import UNUSED, pruned

WIDTH = 120


def identifier(text: str) -> str:
    """Return any text as letters, digits and single underscores."""
    return "_".join(re.findall(r"[A-Za-z0-9]+", text))


def wrapped(text: str, indent: int = 1) -> str:
    """Break a long list into indented lines, at its commas."""
    margin = "    " * indent
    lines = [margin]
    for item in text.split(", "):
        if len(lines[-1]) + len(item) >= WIDTH:
            lines.append(margin)
        lines[-1] += f"{item}, "
    return "\n".join(line.rstrip() for line in lines).removesuffix(",")


class Unit:
    """The static functions of one C file. A status is spelled as its name after `prefix`."""

    def __init__(self, single: bool, prefix: str) -> None:
        self.arithmetic, self.prefix = Arithmetic(single), prefix
        self._callees: dict[tuple[str, str], str] = {}

    def routine(self, listing: Listing, limits: Mapping[str, int], places: Mapping[str, str]) -> str:
        """Return the body of a routine. `places` spells each field, its memory "", and the "callee memory"."""
        types: dict[str, Type] = {name: "double" for name, field in listing.fields.items() if field.precise}
        writer = _RoutineWriter(self, listing, limits, places, types)
        writer.block(writer.statements)
        return writer.body()

    def callee(self, name: str, definition: str) -> str:
        """Note a function, of which the definition is all after its name. Return its name."""
        like = sum(known == name for known, _ in self._callees)
        return self._callees.setdefault((name, definition), identifier(f"run {name} {like + 1 if like else ''}"))

    def definitions(self) -> list[str]:
        """Return all that the routines so far call."""
        callees = [f"static int {name}{definition}" for (_, definition), name in self._callees.items()]
        return [*self.arithmetic.functions.values(), *callees]


class _Writer:
    """Writes the statements that routines and kernels have in common."""

    def __init__(
        self,
        unit: Unit,
        listing: Listing,
        limits: Mapping[str, int],
        places: Mapping[str, str],
        types: Mapping[str, Type],
    ) -> None:
        self.unit, self.listing, self.limits, self.places, self._types = unit, listing, limits, places, types
        self.arithmetic, self.lines, self.depth = unit.arithmetic, [], 1
        self.statements = pruned(listing.statements, places)
        self.highest = {SPARE: listing.memory}  # of each counter
        self._slots: set[int] = set()
        self._bound: list[int] = []
        self._precision = None
        if self.arithmetic.single:
            self._precision = Precision(listing, self.statements, lambda name: self.array_type(name) == "double")

    def array_type(self, name: str) -> Type:
        return self._types.get(name, self.arithmetic.real)

    def line(self, text: str) -> None:
        self.lines.append("    " * self.depth + text)

    @contextmanager
    def braces(self, opening: str = "", remark: str = "") -> Iterator[None]:
        self.line(f"{opening} {{ {remark and f'/* {remark} */'}".strip())
        self.depth += 1
        yield
        self.depth -= 1
        self.line("}")

    def variable(self, slot: int) -> Term:
        self._slots.add(slot)
        double = self._precision and slot in self._precision.doubles
        return Term(f"v{slot}", "double" if double else self.arithmetic.real)

    def index(self, index: Index) -> str:
        strides, offset = _strides(index), index.offset
        offset += strides.pop(SPARE, 0) * self.listing.memory
        terms = [f"i{counter}" if stride == 1 else f"{stride} * i{counter}" for counter, stride in strides.items()]
        return " + ".join([*terms, str(offset)] if offset or not terms else terms).replace("+ -", "- ")

    def most(self, index: Index) -> int:
        """Return the highest value of an index."""
        return index.offset + sum(max(stride, 0) * self.highest[counter] for counter, stride in _strides(index).items())

    def place(self, index: Index) -> Term:
        return Term(f"{self.places[index.field]}[{self.index(index)}]", self.array_type(index.field))

    def assign(self, target: Term, value: Term, operator: str = "=") -> None:
        self.line(f"{target.text} {operator} {self.arithmetic.converted(value, target.type).bare};")

    @contextmanager
    def values(
        self, expression: Expression, targets: Sequence[Term] = (), scoped: bool = False
    ) -> Iterator[list[Term]]:
        """Yield an expression's outputs, which are meant for these targets, in a block if they need one."""
        doubles = [False] * len(expression.formula.nodes)
        if self._precision:
            doubles = self._precision.operations(expression, [target.type == "double" for target in targets])
        inputs = [self.variable(slot) for slot in expression.slots]
        lines, outputs = self.arithmetic.evaluate(expression, inputs, doubles, self.listing.firm_zero)
        if not (lines or scoped):
            yield outputs
            return
        with self.braces():
            for line in lines:
                self.line(line)
            yield outputs

    def body(self) -> str:
        """Return the lines so far, between their declarations and the end of the function."""
        names: dict[str, list[str]] = {"float": [], "double": [], "long": [f"i{counter}" for counter in self._bound]}
        for term in map(self.variable, sorted(self._slots)):
            names[term.type].append(term.text)
        zeroed = {type: ", ".join(f"{name} = 0" for name in group) for type, group in names.items() if group}
        declarations = [wrapped(f"{type} {text};") for type, text in zeroed.items()]
        return "\n".join([*declarations, *self.lines, f"    return {self.status(Status.OK)};"])

    def block(self, statements: list[Statement]) -> None:
        for statement in statements:
            self.statement(statement)

    def statement(self, statement: Statement) -> None:
        match statement:
            case st.Assign():
                self._assign_at_once(statement)
            case st.ByPrecision(slot, double, single):
                self.assign(self.variable(slot), Term("", "double", single if self.arithmetic.single else double))
            case st.Load(slots, places):
                for slot, place in zip(slots, places):
                    self.assign(self.variable(slot), self.place(place))
            case st.Store(places, expression):
                self.put([self.place(place) for place in places], expression)
            case st.Bind(counter, expression, most):
                self._bound.append(counter)
                self.highest[counter] = top = self._limit(most)
                with self.values(expression, scoped=True) as (value,):
                    real = "double" if value.type == "double" else self.arithmetic.real
                    self.assign(Term(f"const {real} wanted", real), value)
                    self.line(f"i{counter} = wanted >= {top} ? {top} : wanted > 0 ? (long)wanted : 0;")
            case st.For(counter, limit, body):
                self.highest[counter], name = self.most(limit) - 1, f"i{counter}"
                opening = f"for (long {name} = 0; {name} < {self.index(limit)}; ++{name})"
                with self.braces(opening, f"at most {max(self.most(limit), 0)} rounds"):
                    self.block(body)
            case st.Loop(condition, _, most, body):
                name, top = f"round{self.depth}", self._limit(most)
                with self.braces(f"for (long {name} = 0;; ++{name})", f"at most {top} rounds"):
                    self.unless(condition, "break")
                    self.line(f"if ({name} == {top}) return {self.status(Status.TOO_MANY_STEPS)};")
                    self.block(body)
            case st.When(condition, body):
                with self.values(condition) as (value,), self.braces(f"if ({self._test(value)})"):
                    self.block(body)
            case _:
                raise AssertionError(f"{type(statement).__name__} has no C")

    def put(self, targets: list[Term], expression: Expression, operator: str = "=") -> None:
        with self.values(expression, targets) as values:
            for target, value in zip(targets, values):
                self.assign(target, value, operator)

    def unless(self, condition: Expression, action: str) -> None:
        with self.values(condition) as (value,):
            self.line(f"if (!({self._test(value)})) {action};")

    def status(self, status: Status) -> str:
        return f"{self.unit.prefix}{status.name}"

    def _test(self, value: Term) -> str:
        return self.arithmetic.converted(value, "int").bare

    def _limit(self, most: Most | None) -> int:
        assert most is not None, "an exported loop needs a bound"
        return self.limits[most] if isinstance(most, str) else most

    def _assign_at_once(self, statement: st.Assign) -> None:
        slots, expression = statement
        targets = [self.variable(slot) for slot in slots]
        entangled = len(slots) > 1 and not set(slots).isdisjoint(expression.slots)
        with self.values(expression, targets, entangled) as values:
            pairs = [(target, value) for target, value in zip(targets, values) if target != value]
            if entangled:
                for target, value in pairs:
                    self.assign(Term(f"const {target.type} next_{target.text}", target.type), value)
                pairs = [(target, Term(f"next_{target.text}", target.type)) for target, _ in pairs]
            for target, value in pairs:
                self.assign(target, value)


def _strides(index: Index) -> dict[int, int]:
    strides: Counter[int] = Counter()
    for counter, stride in index.strides:
        strides[counter] += stride
    return {counter: stride for counter, stride in strides.items() if stride}


def _draws(statements: list[Statement]) -> bool:
    return any(isinstance(statement, st.Normals) and statement.slots for statement in flattened(statements))


class _RoutineWriter(_Writer):
    def statement(self, statement: Statement) -> None:
        match statement:
            case st.Require(condition, status):
                self.unless(condition, f"return {self.status(status)}")
            case st.Launch():
                self._launch(statement)
            case _:
                super().statement(statement)

    def _launch(self, launch: st.Launch) -> None:
        listing = self.listing.callees[launch.callee]
        ports = {port: launch.arrays[port] for port in listing.ports if port in launch.arrays}
        places = {port: identifier(f"the {port}") for port in ports} | {"": "memory"}
        types: dict[str, Type] = {port: self.array_type(first.field) for port, (first, _) in ports.items()}
        callee = _KernelWriter(self.unit, listing, self.limits, places, types)
        definition = callee.text(self.most(launch.paths), listing.memory + launch.spare)
        arguments = [self.places["callee memory"], self.index(launch.paths)]
        if _draws(callee.statements):
            assert launch.random
            upper, lower, stream = (f"(uint64_t){self.place(launch.random + i).text}" for i in range(3))
            arguments += [f"({upper} << 32) + {lower} + {launch.purpose}", f"(uint32_t){stream}"]
        for first, records in ports.values():
            arguments += [f"&{self.place(first).text}", self.index(records)]
        with self.braces():
            self.line(f"const int status = {self.unit.callee(launch.callee, definition)}(")
            self.lines.append(wrapped(f"{', '.join(arguments)});", self.depth + 1))
            self.line(f"if (status != {self.status(Status.OK)}) return status;")


class _KernelWriter(_Writer):
    """Each port is passed as an array and the number of its records."""

    def text(self, paths: int, memory: int) -> str:
        """Return the parameters and the body, for so many paths at most."""
        self._source = "own"
        ports = {self.places[name]: (name, *port) for name, port in self.listing.ports.items() if name in self.places}
        parameters = [f"{self.arithmetic.real} *memory", "long paths"]
        parameters += ["uint64_t key", "uint32_t stream"] if _draws(self.statements) else []
        cleared = {"memory": memory} if memory else {}
        for array, (name, kind, size) in ports.items():
            constant = "const " if kind in ("read", "shared") else ""
            parameters += [f"{constant}{self.array_type(name)} *{array}", f"long {array}_records"]
            cleared |= {array: size} if kind == "total" else {}
        for array, size in cleared.items():
            self.line(f"for (long i = 0; i < {size}; ++i) {array}[i] = 0; /* {size} rounds */")
        self.line("(void)memory;")
        with self.braces("for (long path = 0; path < paths; ++path)", f"at most {paths} rounds"):
            for array in ports:
                self.line(f"long {array}_next = 0;")
                self.line(f"(void){array};")
            if _draws(self.statements):
                self.arithmetic.functions["normal"] = generator_source(self.arithmetic.real)
                self.line("normals own = {key, 0, stream, (uint32_t)path, {0}};")
            if any(isinstance(each, st.Aside) and _draws(each.body) for each in flattened(self.statements)):
                self.line("normals aside = own;")
                self.line("uint64_t asides = 0;")
            self.block(self.statements)
        header = wrapped(", ".join(parameters))
        return f"(\n{header}) {{\n{self.body()}\n}}"

    def statement(self, statement: Statement) -> None:
        match statement:
            case st.Read(name, slots):
                for slot, item in zip(slots, self._record(name)):
                    if slot != UNUSED:
                        self.assign(self.variable(slot), item)
                self._move_on(name)
            case st.Write(name, expression):
                self.put(self._record(name), expression, "+=" if self.listing.ports[name].kind == "total" else "=")
                self._move_on(name)
            case st.Normals(slots):
                for slot in slots:
                    target = "(void)" if slot == UNUSED else f"{self.variable(slot).text} = "
                    self.line(f"{target}normal(&{self._source});")
            case st.Aside(body):
                if _draws(body):
                    self.line(f"aside.position = ++asides << {NORMALS_IN_A_BLOCK.bit_length() - 1};")
                self._source = "aside"
                self.block(body)
                self._source = "own"
            case _:
                super().statement(statement)

    def _record(self, name: str) -> list[Term]:
        (kind, size), array = self.listing.ports[name], self.places[name]
        items = (f"{size} * {array}_next + {item}" for item in range(size))
        places = (f"({item}) * paths + path" if kind in ("read", "write") else item for item in items)
        return [Term(f"{array}[{place}]", self.array_type(name)) for place in places]

    def _move_on(self, name: str) -> None:
        array = self.places[name]
        self.line(f"if (++{array}_next >= {array}_records) {array}_next = 0;")

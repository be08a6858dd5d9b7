"""Expressions as plain data, which can be hashed, stored, differentiated, evaluated and compiled."""

from __future__ import annotations

import math
import operator
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any

import casadi
import numpy as np

from ..caching import Owner, exclusive, lazy, remembered
from ..checks import MOST_OPERATIONS, Array
from ..errors import InputError

# CasADi's type stubs reject much of what CasADi accepts, so its symbols go untyped.
ca: Any = casadi
Symbolic = Any


def numeric(test: Callable[..., Any]) -> Callable[..., Any]:
    """Return a test that gives 1 or 0, so that its results can be added."""
    return lambda *operands: 1.0 * test(*operands)


_UNARY: dict[str, Callable[..., Any]] = {
    "neg": operator.neg,
    "sq": np.square,
    "twice": lambda a: 2 * a,
    "inv": lambda a: np.divide(1.0, a),
    "not": numeric(np.logical_not),
    "erf": np.vectorize(math.erf, otypes=[float]),
    **{name: getattr(np, name) for name in ("sqrt", "exp", "expm1", "log", "log1p", "floor", "ceil")},
    **{name: getattr(np, name) for name in ("fabs", "sign", "sin", "cos", "tan", "sinh", "cosh", "tanh")},
    **{name: getattr(np, name) for name in ("asin", "acos", "atan", "asinh", "acosh", "atanh")},
}
_BINARY: dict[str, Callable[..., Any]] = {
    "add": operator.add,
    "sub": operator.sub,
    "mul": operator.mul,
    "div": np.divide,
    "fmin": np.minimum,
    "fmax": np.maximum,
    "if_else_zero": lambda condition, value: np.where(condition, value, 0.0),
    "and": numeric(np.logical_and),
    "or": numeric(np.logical_or),
    **{name: numeric(getattr(operator, name)) for name in ("lt", "le", "eq", "ne")},
    **{name: getattr(np, name) for name in ("pow", "atan2", "hypot", "fmod", "copysign")},
}
_NUMPY = _UNARY | _BINARY
_CODES = {name: getattr(ca, f"OP_{name.upper()}") for name in _NUMPY}
_NAMES = {code: name for name, code in _CODES.items()} | {ca.OP_CONSTPOW: "pow"}
# Where these are finite, their derivatives need not be.
_SINGULAR = {"sqrt", "pow", "hypot", "atan2", "asin", "acos", "acosh"}


@dataclass(frozen=True)
class Formula(Owner):
    """A function from several vectors to a vector or a matrix, as a list of scalar operations.

    A node is ``("input", position)``, ``("const", value)`` or ``(operation, earlier node, ...)``.
    `outputs` lists the nodes of the result row by row.
    """

    sizes: tuple[int, ...]
    nodes: tuple[tuple[Any, ...], ...]
    outputs: tuple[int, ...]
    shape: tuple[int, ...]

    @classmethod
    def of(cls, arguments: Sequence[Symbolic], result: Symbolic, matrix: bool = False) -> Formula:
        """Record a CasADi expression in the given symbols."""
        result = symbolic(result)
        flat = ca.cse(ca.sparsify(result if result.is_column() else ca.vec(result.T)))
        places = flat.sparsity().row()
        function = ca.Function("formula", [column(*arguments)], [flat])
        if function.n_instructions() > MOST_OPERATIONS:
            raise InputError(
                f"The model needs {function.n_instructions():,} operations at once, and the limit is "
                f"{MOST_OPERATIONS:,}. Use a lower order, or fewer states or noises."
            )
        nodes: list[tuple[Any, ...]] = []
        outputs, held = [-1] * flat.numel(), {}
        for index in range(function.n_instructions()):
            code, sources = function.instruction_id(index), function.instruction_input(index)
            target = function.instruction_output(index)
            if code == ca.OP_OUTPUT:
                outputs[places[target[1]]] = held[sources[0]]
                continue
            if code == ca.OP_INPUT:
                nodes.append(("input", sources[1]))
            elif code == ca.OP_CONST:
                nodes.append(("const", function.instruction_constant(index)))
            else:
                nodes.append((_NAMES[code], *(held[source] for source in sources)))
            held[target[0]] = len(nodes) - 1
        if len(places) < len(outputs):
            outputs = [len(nodes) if output < 0 else output for output in outputs]
            nodes.append(("const", 0.0))
        sizes = tuple(argument.numel() for argument in arguments)
        return cls(sizes, tuple(nodes), tuple(outputs), result.shape if matrix else (result.numel(),))

    def __hash__(self) -> int:
        return self._hash

    def __reduce__(self) -> tuple[Any, ...]:
        """Leave out the hash, which differs between processes."""
        return Formula, (self.sizes, self.nodes, self.outputs, self.shape)

    @lazy
    def _hash(self) -> int:
        return hash((self.sizes, self.nodes, self.outputs, self.shape))

    @lazy
    def distinct(self) -> tuple[Formula, Array]:
        """The formula of each different output, and which of those each output is. Most of a large matrix is zeros."""
        outputs, places = np.unique(np.array(self.outputs, dtype=int), return_inverse=True)
        return Formula(self.sizes, self.nodes, tuple(outputs.tolist()), outputs.shape), places

    def interpret(
        self, inputs: Sequence[Any], constant: Callable[[float], Any], apply: Callable[..., Any]
    ) -> list[Any]:
        """Run the operations on any kind of value, and return the flat outputs."""
        values: list[Any] = []
        for name, *operands in self.nodes:
            if name == "input":
                values.append(inputs[operands[0]])
            elif name == "const":
                values.append(constant(operands[0]))
            else:
                values.append(apply(name, *(values[operand] for operand in operands)))
        return [values[output] for output in self.outputs]

    def __call__(self, *arguments: Any) -> Array:
        """Evaluate on arrays whose first axis is the vector's; further axes broadcast."""
        vectors = [np.atleast_1d(np.asarray(argument, dtype=float)) for argument in arguments]
        inputs = [row for vector, size in zip(vectors, self.sizes, strict=True) for row in vector[:size]]
        batch = np.broadcast_shapes(*(vector.shape[1:] for vector in vectors))
        distinct, places = self.distinct
        result = np.empty((len(distinct.outputs), *batch))
        with np.errstate(all="ignore"):
            values = distinct.interpret(inputs, np.float64, lambda name, *operands: _NUMPY[name](*operands))
        for index, value in enumerate(values):
            result[index] = value
        return result[places].reshape(self.shape + batch)

    def symbolic(self, *arguments: Symbolic) -> Symbolic:
        """Return the CasADi expression for these arguments."""
        return _as_function(self)(column(*arguments))

    def values(self, *arguments: Symbolic) -> list[Symbolic]:
        """Return the CasADi expression of every node."""
        every = Formula(self.sizes, self.nodes, tuple(range(len(self.nodes))), (len(self.nodes),))
        return entries(every.symbolic(*arguments))

    def uses(self, argument: int) -> bool:
        """Tell whether the result depends on the argument at this position."""
        first = sum(self.sizes[:argument])
        return any(node[0] == "input" and 0 <= node[1] - first < self.sizes[argument] for node in self.nodes)

    @property
    def singular(self) -> bool:
        """Whether a derivative may be infinite where the value is finite, as for a root at zero."""
        names = {node[0] for node in self.nodes}
        # A logistic function is finite where its exponential overflows, but its derivative is not.
        return bool(names & _SINGULAR or ("exp" in names and names & {"div", "inv"}))

    def dependencies(self) -> list[frozenset[int]]:
        """Return, for each node, the positions of the arguments that it depends on."""
        owners, found = np.repeat(range(len(self.sizes)), self.sizes).tolist(), []
        for name, *operands in self.nodes:
            inherited = [] if name in ("input", "const") else [found[operand] for operand in operands]
            found.append(frozenset([owners[operands[0]]] if name == "input" else []).union(*inherited))
        return found

    @classmethod
    def from_lists(cls, sizes: list[int], nodes: list[list[Any]], outputs: list[int], shape: list[int]) -> Formula:
        """Rebuild a stored formula, and refuse anything that `of` could not have made."""
        if not all(type(size) is int and 0 <= size <= MOST_OPERATIONS for size in (*sizes, *shape)):
            raise ValueError("a formula has impossible sizes")
        for index, (name, *operands) in enumerate(nodes):
            arity = 2 if name in _BINARY else 1
            reach = sum(sizes) if name == "input" else index
            if name == "const":
                sound = all(type(operand) is float for operand in operands)
            else:
                sound = (name == "input" or name in _NUMPY) and _all_below(reach, operands)
            if not sound or len(operands) != arity:
                raise ValueError(f"operation {index} of a formula is malformed")
        if len(outputs) != math.prod(shape) or not _all_below(len(nodes), outputs):
            raise ValueError("a formula's outputs are malformed")
        return cls(tuple(sizes), tuple(map(tuple, nodes)), tuple(outputs), tuple(shape))


def operation(name: str, *operands: Symbolic) -> Symbolic:
    """Return the expression of one of a formula's operations."""
    return (ca.SX.unary if len(operands) == 1 else ca.SX.binary)(_CODES[name], *operands)


@exclusive
@remembered
def _as_function(formula: Formula) -> Any:
    (inputs,) = symbols(sum(formula.sizes))
    distinct, places = formula.distinct
    flat = column(*distinct.interpret(entries(inputs), ca.SX, operation))
    flat = flat[places.tolist(), 0] if places.size else flat
    return ca.Function(
        "formula", [inputs], [ca.reshape(flat, formula.shape[::-1]).T if len(formula.shape) == 2 else flat]
    )


def _all_below(limit: int, indices: Sequence[Any]) -> bool:
    return all(type(index) is int and 0 <= index < limit for index in indices)


def symbols(*sizes: int) -> list[Symbolic]:
    """Return one new symbolic vector for each size."""
    return [ca.SX.sym("v", size) for size in sizes]


def symbolic(value: Any) -> Symbolic:
    """Return numbers as an expression, and an expression as it is, since CasADi is slow to copy one."""
    return value if type(value) is ca.SX else ca.SX(value)


def column(*parts: Any) -> Symbolic:
    """Stack scalars, vectors and matrices (column by column) into one dense symbolic vector."""
    # Building a program is mostly such calls, and CasADi is slow to pick among its overloads.
    if len(parts) == 1 and type(only := parts[0]) is ca.SX and only.is_column() and only.is_dense():
        return ca.SX(only.sparsity(), only)
    stacked = ca.veccat(ca.SX(0, 1), *parts)
    return stacked if stacked.is_dense() else ca.densify(stacked)


def entries(vector: Symbolic) -> list[Symbolic]:
    """Return the scalars of a symbolic vector."""
    if type(vector) is ca.SX and vector.is_column() and vector.is_dense():
        return vector.nonzeros()
    return ca.vertsplit(vector) if vector.numel() else []


def split(vector: Symbolic, *sizes: int) -> list[Symbolic]:
    """Cut a symbolic vector into parts of these sizes."""
    return ca.vertsplit(vector, [0, *np.cumsum(sizes).tolist()])


def finite(vector: Symbolic) -> Symbolic:
    """Return 1 where every entry is finite, else 0."""
    return ca.sum1(ca.fabs(vector)) < np.finfo(float).max


def clip(vector: Symbolic, lower: Sequence[float], upper: Sequence[float]) -> Symbolic:
    """Clip each entry to its bounds, with no work for infinite ones. NaN stays NaN."""
    clipped = []
    for value, least, most in zip(entries(vector), lower, upper):
        value = ca.if_else(value < least, least, value) if least > -math.inf else value
        clipped.append(ca.if_else(value > most, most, value) if most < math.inf else value)
    return column(*clipped)


def pulled_back(value: Symbolic, weights: Symbolic, *variables: Symbolic) -> list[Symbolic]:
    """Return the gradient of weights' value by each variable."""
    gradient = ca.jtimes(value, column(*variables), weights, True)
    return split(ca.densify(gradient), *(variable.numel() for variable in variables))


def nonzero(matrix: Symbolic) -> Array:
    """Tell which entries are not plainly zero."""
    return ca.DM(ca.sparsify(symbolic(matrix)).sparsity(), 1).full().reshape(matrix.shape) > 0


def dependence(values: Symbolic, variables: Symbolic) -> Array:
    """Tell, as (value, variable), which variables appear in each value, even where its slope is zero."""
    size = variables.numel()
    distinct, places = Formula.of([variables, column(*other_symbols(values, variables))], column(values)).distinct
    inputs = [1 << place if place < size else 0 for place in range(sum(distinct.sizes))]
    masks = distinct.interpret(inputs, lambda number: 0, lambda name, *operands: operands[0] | operands[-1])
    raw = np.frombuffer(b"".join(mask.to_bytes(size // 8 + 1, "little") for mask in masks), np.uint8)
    bits = np.unpackbits(raw.reshape(len(masks), size // 8 + 1), axis=1, count=size, bitorder="little")
    return bits.astype(bool)[places]


def other_symbols(values: Symbolic, variables: Symbolic) -> list[Symbolic]:
    """Return the symbols in some values that are not among the variables."""
    known = {entry.element_hash() for entry in entries(variables)}
    return [symbol for symbol in ca.symvar(column(values)) if symbol.element_hash() not in known]


def curvature(field: Symbolic, x: Symbolic, covariance: Symbolic) -> Symbolic:
    """Return half of each entry's Hessian, summed against a covariance: what noise adds to the field's mean."""
    slopes = ca.jacobian(column(field), x)
    rows, firsts = slopes.sparsity().get_triplet()
    seconds = ca.jacobian(column(*slopes.nonzeros()), x)
    total = ca.SX.zeros(field.numel())
    for place, second, value in zip(*seconds.sparsity().get_triplet(), seconds.nonzeros()):
        total[rows[place]] += value * covariance[firsts[place], second] / 2
    return ca.reshape(total, field.shape)

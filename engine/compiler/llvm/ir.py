"""LLVM's intermediate representation, written with Python's operators."""

from __future__ import annotations

import itertools
import struct
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from typing import Any

LANES = 8


class Function:
    """The text of one LLVM function. Pure instructions are emitted once per basic block."""

    def __init__(self, parameters: str) -> None:
        # On a stack that is not aligned, spilled vectors would straddle cache lines.
        self._header = f"define void @entry({parameters}) nounwind alignstack({8 * LANES}) {{"
        self._slots: list[str] = []
        self._lines: list[str] = []
        self._declarations: dict[str, str] = {}
        self._numbers = itertools.count()
        self._emitted: dict[str, str] = {}

    def name(self) -> str:
        """Return a name that is not in use yet."""
        return f"n{next(self._numbers)}"

    def do(self, instruction: str) -> None:
        """Append an instruction that has no result."""
        self._lines.append(instruction)

    def value(self, kind: str, width: int, instruction: str, pure: bool = True) -> Value:
        """Append an instruction and return its result. A width of 0 means a scalar."""
        if not pure or instruction not in self._emitted:
            self._emitted[instruction] = f"%{self.name()}"
            self.do(f"{self._emitted[instruction]} = {instruction}")
        return Value(self, kind, width, self._emitted[instruction])

    def constant(self, kind: str, width: int, number: float) -> Value:
        """Return the same number in every lane."""
        text = f"0x{struct.pack('>d', number).hex()}" if kind == "double" else str(int(number))
        return Value(self, kind, width, f"splat ({kind} {text})" if width else text)

    def integers(self, numbers: list[int]) -> Value:
        """Return a vector of these integers."""
        return Value(self, "i64", len(numbers), f"<{', '.join(f'i64 {number}' for number in numbers)}>")

    def call(self, name: str, kind: str, width: int, *arguments: Value, pure: bool = True) -> Value:
        """Call an intrinsic or a function of the C library."""
        result = Value(self, kind, width, "")
        self._declarations[name] = f"declare {result.type} @{name}({', '.join(a.type for a in arguments)})"
        instruction = f"call {result.type} @{name}({', '.join(map(str, arguments))})"
        if kind == "void":
            self.do(instruction)
            return result
        return self.value(kind, width, instruction, pure)

    def slot(self, kind: str, width: int = 0, count: int = 1) -> Slot:
        """Reserve a variable on the stack, which LLVM will move to a register if it can."""
        like, name = Value(self, kind, width, ""), f"%{self.name()}"
        self._slots.append(f"{name} = alloca {like.type}, i64 {count}")
        return Slot(Value(self, "ptr", 0, name), kind, width)

    def label(self, name: str) -> None:
        """Start a basic block."""
        self._emitted.clear()
        self.do(f"{name}:")

    @contextmanager
    def when(self, condition: Value) -> Iterator[None]:
        """Run the enclosed instructions only if the scalar condition holds."""
        inside, after, known = self.name(), self.name(), dict(self._emitted)
        self.do(f"br {condition}, label %{inside}, label %{after}")
        self.label(inside)
        yield
        self.do(f"br label %{after}")
        self.label(after)
        self._emitted = known

    @contextmanager
    def forever(self) -> Iterator[str]:
        """Repeat the enclosed instructions, until `leave_unless` jumps to the label yielded."""
        start, after = self.name(), self.name()
        self.do(f"br label %{start}")
        self.label(start)
        yield after
        self.do(f"br label %{start}")
        self.label(after)

    @contextmanager
    def counting(self, count: Value) -> Iterator[Value]:
        """Repeat the enclosed instructions so many times, and yield 0, 1, ..."""
        counter = self.slot("i64")
        counter.store(0)
        with self.forever() as after:
            value = counter.load()
            self.leave_unless(value < count, after)
            yield value
            counter.store(value + 1)

    def leave_unless(self, condition: Value, label: str) -> None:
        """Jump to the label if the scalar condition fails."""
        onward = self.name()
        self.do(f"br {condition}, label %{onward}, label %{label}")
        self.label(onward)

    def text(self) -> str:
        """Return the finished module."""
        body = [*self._slots, *self._lines, "ret void", "}"]
        return "\n".join([*self._declarations.values(), self._header, *body])


def _arithmetic(real: str, whole: str, swap: bool = False) -> Any:
    def operate(self: Value, other: Value | float) -> Value:
        left, right = (self.like(other), self) if swap else (self, self.like(other))
        operation = real if self.kind == "double" else whole
        kind = "i1" if "cmp" in operation else self.kind
        return self.function.value(kind, self.width, f"{operation} {left}, {right.name}")

    return operate


@dataclass(slots=True, eq=False)
class Value:
    """A scalar or a vector of doubles, integers or truth values."""

    function: Function
    kind: str
    width: int
    name: str

    __add__ = __radd__ = _arithmetic("fadd contract", "add")
    __mul__ = __rmul__ = _arithmetic("fmul contract", "mul")
    __sub__ = _arithmetic("fsub contract", "sub")
    __rsub__ = _arithmetic("fsub contract", "sub", swap=True)
    __truediv__ = _arithmetic("fdiv", "udiv")
    __rtruediv__ = _arithmetic("fdiv", "udiv", swap=True)
    __and__ = _arithmetic("", "and")
    __or__ = _arithmetic("", "or")
    __xor__ = _arithmetic("", "xor")
    __lshift__ = _arithmetic("", "shl")
    __rshift__ = _arithmetic("", "lshr")
    __lt__ = _arithmetic("fcmp olt", "icmp slt")
    __le__ = _arithmetic("fcmp ole", "icmp sle")
    __gt__ = _arithmetic("fcmp ogt", "icmp sgt")
    equals = _arithmetic("fcmp oeq", "icmp eq")
    differs = _arithmetic("fcmp une", "icmp ne")

    @property
    def type(self) -> str:
        """The LLVM type."""
        return f"<{self.width} x {self.kind}>" if self.width else self.kind

    def __str__(self) -> str:
        return f"{self.type} {self.name}"

    def __neg__(self) -> Value:
        return self.function.value(self.kind, self.width, f"fneg {self}")

    def like(self, other: Value | float) -> Value:
        """Turn a Python number into a constant of this type."""
        return other if isinstance(other, Value) else self.function.constant(self.kind, self.width, other)

    def intrinsic(self, name: str, *others: Value | float) -> Value:
        """Apply one of LLVM's lane-wise functions of doubles."""
        arguments = [self, *map(self.like, others)]
        return self.function.call(f"llvm.{name}.v{self.width}f64", self.kind, self.width, *arguments)

    def cast(self, operation: str, kind: str) -> Value:
        """Convert each lane to another kind."""
        target = Value(self.function, kind, self.width, "")
        return self.function.value(kind, self.width, f"{operation} {self} to {target.type}")

    def bits(self) -> Value:
        """Reread doubles as integers, or integers as doubles."""
        return self.cast("bitcast", "i64" if self.kind == "double" else "double")

    def choose(self, yes: Value | float, no: Value | float) -> Value:
        """Select by these truth values. Python numbers stand for doubles, unless the other is typed."""
        typed = next((v for v in (yes, no) if isinstance(v, Value)), Value(self.function, "double", self.width, ""))
        return self.function.value(typed.kind, typed.width, f"select {self}, {typed.like(yes)}, {typed.like(no)}")

    def any(self) -> Value:
        """Tell whether some lane is true."""
        return self.function.call(f"llvm.vector.reduce.or.v{self.width}i1", "i1", 0, self)

    def sum(self) -> Value:
        """Return the sum of the lanes, in every lane."""
        total, distance = self, self.width
        while distance := distance // 2:
            partners = ", ".join(f"i32 {lane ^ distance}" for lane in range(self.width))
            shuffle = f"shufflevector {total}, {self.type} poison, <{self.width} x i32> <{partners}>"
            total += self.function.value(self.kind, self.width, shuffle)
        return total

    def lane(self, index: int) -> Value:
        """Return one lane as a scalar."""
        return self.function.value(self.kind, 0, f"extractelement {self}, i32 {index}")

    def with_lane(self, index: int, scalar: Value) -> Value:
        """Return this vector with one lane replaced."""
        return self.function.value(self.kind, self.width, f"insertelement {self}, {scalar}, i32 {index}")

    def broadcast(self, width: int = LANES) -> Value:
        """Copy this scalar to every lane."""
        empty = Value(self.function, self.kind, width, "poison")
        shuffle = f"shufflevector {empty.with_lane(0, self)}, {empty}, <{width} x i32> zeroinitializer"
        return self.function.value(self.kind, width, shuffle)

    def at(self, offset: Value | int, kind: str = "double", width: int = 0) -> Slot:
        """Return the memory that lies `offset` eight-byte words after this pointer."""
        index = offset if isinstance(offset, Value) else f"i64 {offset}"
        return Slot(self.function.value("ptr", 0, f"getelementptr i64, {self}, {index}"), kind, width)


@dataclass(slots=True)
class Slot:
    """A place in memory that holds one value."""

    pointer: Value
    kind: str
    width: int

    def load(self, mask: Value | None = None, volatile: bool = False) -> Value:
        """Read the value; lanes that the mask turns off are not touched, and read as zero."""
        function = self.pointer.function
        zero = function.constant(self.kind, self.width, 0)
        if mask is not None:
            arguments = (self.pointer, function.constant("i32", 0, 8), mask, zero)
            return function.call(f"llvm.masked.load.v{LANES}f64.p0", "double", LANES, *arguments, pure=False)
        instruction = f"load {'volatile ' if volatile else ''}{zero.type}, {self.pointer}, align 8"
        return function.value(self.kind, self.width, instruction, pure=False)

    def store(self, value: Value | float, mask: Value | None = None) -> None:
        """Write the value, in the lanes that the mask turns on."""
        function = self.pointer.function
        value = value if isinstance(value, Value) else function.constant(self.kind, self.width, value)
        if mask is None:
            function.do(f"store {value}, {self.pointer}, align 8")
        else:
            arguments = (value, self.pointer, function.constant("i32", 0, 8), mask)
            function.call(f"llvm.masked.store.v{LANES}f64.p0", "void", 0, *arguments)

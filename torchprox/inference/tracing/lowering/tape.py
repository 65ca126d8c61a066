"""A tape being written: its nodes, and the arrays that stand on it.

An array is the position of each of its entries, so views, slices and joins cost nothing when the tape runs. A scale
and a shift ride along, and the next entrywise step applies them. Every step rounds them alike, so that what cancels
exactly in torch, as x − clamp(x) does, cancels here.
"""

import bisect
import hashlib
import math
import struct
from collections.abc import Callable, Iterable, Sequence
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from torchprox.solvers.tape import arrays, entrywise
from torchprox.solvers.tape.machine import ZERO

_NOTHING = np.zeros(0, np.int64)
_INPUT = 1  # the number of its node
# Nominal nanoseconds for a step to start, and for each entry of a simple one.
_START, _ENTRY = 6.0, 0.2
_DEAR = dict.fromkeys(("divide", "sqrt"), 0.4) | dict.fromkeys(("exp", "expm1", "log", "log1p"), 1.3)
_DEAR |= dict.fromkeys(("lgamma", "digamma", "power"), 5.0) | dict.fromkeys(("arctan2", "sin", "cos", "special"), 15.0)
_REALS, _BITS = struct.Struct("2d"), struct.Struct("2q")


class Node(NamedTuple):
    """A run of positions, and what fills it: a step, or constant `data`, or if neither the tape's input.

    Attributes:
        operands: The first position and the size of each.
        sources: For a gather, the position of each entry.
        parents: The numbers of the nodes that hold the operands, in their order, or the sources.
        state: The size of the room that the step keeps between runs.
        cost: Nominal nanoseconds.
    """

    start: int
    size: int
    step: Any = None
    operands: tuple[tuple[int, int], ...] = ()
    integers: Any = ()
    sources: np.ndarray = _NOTHING
    parents: Sequence[int] = ()
    data: np.ndarray | None = None
    state: int = 0
    cost: float = 0.0


class Value:
    """The array `scale · w[at] + shift`. Where `at` is zero throughout, it is a constant."""

    __slots__ = ("at", "scale", "shift", "tape")
    __array_ufunc__ = None  # NumPy leaves arithmetic to us

    def __init__(self, tape: "Tape", at: Any, scale: float = 1.0, shift: float = 0.0) -> None:
        self.tape, self.at, self.scale, self.shift = tape, np.asarray(at), scale, shift

    @property
    def shape(self) -> tuple[int, ...]:
        return self.at.shape

    @property
    def is_uniform(self) -> bool:
        return not self.at.size or not (self.at.item(0) or (any(self.at.strides) and np.count_nonzero(self.at)))

    def moved(self, function: Callable[..., Any], *args: Any) -> "Value":
        """The entries rearranged by a NumPy function."""
        return Value(self.tape, function(self.at, *args), self.scale, self.shift)

    def reshape(self, *shape: int) -> "Value":
        return self if shape == self.shape else self.moved(np.ndarray.reshape, shape)

    def expand(self, *shape: int) -> "Value":
        return self if shape == self.shape else self.moved(_broadcast, shape)

    def __getitem__(self, index: Any) -> "Value":
        return self.moved(np.ndarray.__getitem__, index)

    @property
    def mT(self) -> "Value":
        return self.moved(np.ndarray.swapaxes, -1, -2)

    def positions(self) -> np.ndarray:
        """Positions that hold the entries themselves."""
        if self.scale == 1 and self.shift == 0:
            return self.at
        if self.is_uniform:
            return _broadcast(self.tape.place(np.array(self.shift)), self.shape) if self.shift else self.at
        return self.tape.map(entrywise.affine, self).at

    def plain(self) -> tuple["Value", float]:
        """An array with no scale and no shift, and the factor that makes it this one."""
        return (Value(self.tape, self.positions()), 1.0) if self.shift else self._unscaled()

    def _unscaled(self) -> tuple["Value", float]:
        return (self, 1.0) if self.shift else (Value(self.tape, self.at), self.scale)

    def made_by(self, step: Any) -> list["Value"]:
        """The operands for each entry, before scale and shift, if all come from one node of this entrywise step."""
        node = self.tape.nodes[self.tape.number(self.at.item(0))] if self.at.size else None
        if node is None or node.step is not step:
            return []
        entries, found = self.at - node.start, []
        if entries.size > 1 and not 0 <= entries.min() <= entries.max() < node.size:
            return []
        for k, (start, _) in enumerate(node.operands):
            is_array, *bits = node.integers[1 + 3 * k : 4 + 3 * k]
            at = entries + start if is_array else _broadcast(np.array(start), self.shape)
            found.append(Value(self.tape, at, *_REALS.unpack(_BITS.pack(*bits))))
        return found

    def single(self) -> "Value | None":
        """The one number that all entries are, if they are."""
        return Value(self.tape, self.at.item(0), self.scale, self.shift) if _is_single(self.at) else None

    def __add__(self, other: Any) -> "Value":
        tape, (a, b) = self.tape, self.tape.broadcast(self, other)
        a, b = (b, a) if a.is_uniform else (a, b)
        if b.is_uniform:
            return Value(tape, a.at, a.scale, a.shift + b.shift)
        counts = np.count_nonzero(a.at), np.count_nonzero(b.at)
        if a.shift or b.shift or sum(counts) > 1.5 * a.at.size:
            return tape.map(entrywise.add, a, b)
        # The gradient of a slice is mostly zeros, which need no adding.
        a, b = (a, b) if counts[0] >= counts[1] else (b, a)
        at, scale = np.zeros(a.shape, np.int64), a.scale if abs(a.scale) == abs(b.scale) else 1.0
        a, b = (Value(tape, x.at, x.scale / scale) for x in (a, b))
        in_a, in_b = a.at != ZERO, b.at != ZERO
        both = in_a & in_b
        at[in_a ^ both], at[in_b ^ both] = a[in_a ^ both].positions(), b[in_b ^ both].positions()
        at[both] = tape.map(entrywise.add, a[both], b[both]).at
        return Value(tape, at, scale)

    def __mul__(self, other: Any) -> "Value":
        if isinstance(other, float) and other == 1:
            return self
        a, b = self.tape.broadcast(self, other)
        a, b = (b, a) if a.is_uniform else (a, b)
        if not b.is_uniform:
            return _product(a, b)
        if a.is_uniform:
            return Value(self.tape, a.at, 1.0, a.shift * b.shift)
        if _is_moderate(a.scale * b.shift) and (not a.shift or abs(math.frexp(b.shift)[0]) == 0.5):
            return Value(self.tape, a.at, a.scale * b.shift, a.shift * b.shift)
        return self.tape.map(entrywise.multiply, a, b)

    def __truediv__(self, other: Any) -> "Value":
        a, b = self.tape.broadcast(self, other)
        if b.is_uniform and _is_moderate(b.shift):
            return a * (1 / b.shift)
        (x, j), (y, k) = a._unscaled(), b._unscaled()
        if x.at.size >= 4 and 4 * _collapsed([y.at])[0].size <= _collapsed([x.at])[0].size:
            return x * self.tape.map(entrywise.divide, 1.0, y) * (j / k)  # few divisions, and many products
        return self.tape.map(entrywise.divide, x, y) * (j / k)

    def __neg__(self) -> "Value":
        return Value(self.tape, self.at, -self.scale, -self.shift)

    def __sub__(self, other: Any) -> "Value":
        return self + -self.tape.lift(other)

    def __rsub__(self, other: Any) -> "Value":
        return -self + other

    def __rtruediv__(self, other: Any) -> "Value":
        return self.tape.lift(other) / self

    def __lt__(self, other: Any) -> "Value":
        return self.tape.map(entrywise.less, self, other)

    def __le__(self, other: Any) -> "Value":
        return self.tape.map(entrywise.at_most, self, other)

    def __gt__(self, other: Any) -> "Value":
        return self.tape.map(entrywise.less, other, self)

    def __ge__(self, other: Any) -> "Value":
        return self.tape.map(entrywise.at_most, other, self)

    def map(self, step: Any, *others: Any) -> "Value":
        return self.tape.map(step, self, *others)

    __radd__, __rmul__ = __add__, __mul__


LONG = 64
"""The entries from which a pass over an array costs more than starting a step."""


def _product(a: Value, b: Value) -> Value:
    """Factors that are single numbers are multiplied first."""
    (x, j), (y, k) = a._unscaled(), b._unscaled()
    if x.at.size >= LONG:
        x, y = (y, x) if x.single() else (x, y)
        if not x.shift and (outer := y.single()) and (factors := x.made_by(entrywise.multiply)):
            for array, number in (factors, factors[::-1]):
                if (inner := number.single()) and not array.single():
                    return array * (inner * outer) * (j * k)
    return a.tape.map(entrywise.multiply, *((x, y) if x.at.item(0) < y.at.item(0) else (y, x))) * (j * k)


def _is_moderate(x: float) -> bool:
    return 1e-30 < abs(x) < 1e30


def _broadcast(at: np.ndarray, shape: tuple[int, ...]) -> np.ndarray:
    if at.size == 1:  # a tenth of the time
        return np.ndarray(shape, at.dtype, at.reshape(1), 0, (0,) * len(shape))
    return np.broadcast_to(at, shape)


def _is_single(at: np.ndarray) -> bool:
    return at.size == 1 or (at.item(0) == at.item(-1) and not (any(at.strides) and (at != at.item(0)).any()))


def _collapsed(positions: Sequence[np.ndarray]) -> list[np.ndarray]:
    """Arrays of one shape, cut to one slice along each axis on which none of them changes."""
    cut = list(positions)
    for axis, size in enumerate(cut[0].shape):
        if size > 1 and all(_repeats(x.swapaxes(0, axis)) for x in cut):
            cut = [x[(slice(None),) * axis + (slice(1),)] for x in cut]
    return cut


def _repeats(x: np.ndarray) -> bool:
    return x.strides[0] == 0 or (x.item(0) == x.item(x.size - x.size // len(x)) and bool((x == x[:1]).all()))


def _key(array: np.ndarray) -> bytes:
    data = np.ascontiguousarray(array).data
    return bytes(data) if array.size <= 64 else hashlib.sha1(data, usedforsecurity=False).digest()


class Tape:
    """Nodes in the order in which they can run. Asking for the same one twice gives the same positions.

    Attributes:
        input: The argument of every program on the tape.
        kept: What steps read at its own address, and so must live as long as they do.
    """

    def __init__(self, size: int) -> None:
        self.nodes: list[Node] = []
        self.starts: list[int] = []
        self.kept: dict[Any, Any] = {}
        self._known: dict[Any, int] = {}
        self._append("zero", 1, data=np.zeros(1))
        self.input = Value(self, self._append("input", size))

    def _append(self, key: Any, size: int, **fields: Any) -> np.ndarray:
        start = self._known.get(key)
        if start is None:
            # The gap keeps a run of consecutive positions within one node.
            self._known[key] = start = self.nodes[-1].start + self.nodes[-1].size + 1 if self.nodes else ZERO
            self.nodes.append(Node(start, size, **fields))
            self.starts.append(start)
        return np.arange(start, start + size)

    def number(self, position: int) -> int:
        """The number of the node that holds a position."""
        return bisect.bisect(self.starts, position) - 1

    def _numbers(self, at: np.ndarray) -> list[int]:
        """Those of the nodes that hold any of these."""
        flat = at.ravel()
        heads = np.sort(flat[np.abs(flat - np.roll(flat, 1)) > 1]).tolist() if len(flat) > LONG else flat.tolist()
        found, index = {self.number(flat[0])} if len(flat) else set(), 0
        while index < len(heads):
            found.add(number := self.number(heads[index]))
            end = self.starts[number] + self.nodes[number].size
            index = bisect.bisect_left(heads, end, index + 1) if len(flat) > LONG else index + 1
        return sorted(found)

    def place(self, data: np.ndarray) -> np.ndarray:
        flat = np.array(data, np.float64, order="C").reshape(-1)
        return self._append(("data", _key(flat)), flat.size, data=flat).reshape(data.shape)

    def constant(self, x: Value) -> np.ndarray | None:
        """The entries, if they are known already."""
        node = self.nodes[self.number(x.at.item(0))]
        if node.data is None or not node.start <= x.at.min() <= x.at.max() < node.start + node.size:
            return None
        return x.scale * node.data[x.at - node.start] + x.shift

    def lift(self, x: Any) -> Value:
        """A number, an array or a tensor as a constant on the tape."""
        if isinstance(x, Value):
            return x
        if isinstance(x, int | float) and math.isfinite(x):
            return Value(self, ZERO, 1.0, float(x))
        if isinstance(x, Tensor):
            x = x.to_dense() if x.layout != torch.strided else x
            x = np.array(x.item(), np.float64).reshape(x.shape) if x.numel() == 1 else x.double().numpy(force=True)
        (data,) = _collapsed([np.asarray(x, np.float64)]) if np.size(x) else (np.zeros(()),)
        if data.size == 1 and math.isfinite(data.item()):
            return Value(self, ZERO, 1.0, data.item()).expand(*np.shape(x))
        return Value(self, self.place(data)).expand(*np.shape(x))

    def broadcast(self, *operands: Any) -> list[Value]:
        values = [x if isinstance(x, Value) else self.lift(x) for x in operands]
        if len(shapes := {x.at.shape for x in values}) == 1:
            return values
        shapes.discard(())
        shape = shapes.pop() if len(shapes) == 1 else np.broadcast_shapes(*shapes)
        return [x.expand(*shape) for x in values]

    def run_of(self, at: np.ndarray) -> tuple[int, int]:
        """The start and size of consecutive positions that hold these, which are gathered if they must be."""
        flat = at.reshape(-1)
        if flat.size > 1 and not is_run(flat):
            data = self.constant(Value(self, flat))
            flat = self.gathered(flat) if data is None else self.place(data)
        return (flat.item(0), flat.size) if flat.size else (ZERO, 0)

    def gathered(self, flat: np.ndarray) -> np.ndarray:
        fields = {"sources": flat.copy(), "parents": self._numbers(flat), "cost": _START + 2 * _ENTRY * flat.size}
        return self._append(("gather", _key(flat)), flat.size, step=arrays.gather, **fields)

    def emit(
        self, step: Any, size: int, operands: Iterable[Any], integers: Any, *, state: int = 0, cost: float | None = None
    ) -> Value:
        """The `size` results of a step whose operands are these arrays, each laid out in row-major order."""
        runs = tuple(self.run_of(self.lift(x).positions()) for x in operands)
        integers, cost = np.asarray(integers, np.int64), cost or _ENTRY * max(size, *(n for _, n in runs))
        return Value(self, self._emit(step, size, runs, integers, _key(integers), state, cost))

    def repeated(self, node: Node, operands: Sequence[np.ndarray]) -> np.ndarray:
        """The results of a node's step on the operands at these positions."""
        runs = tuple(map(self.run_of, operands))
        key = node.integers if isinstance(node.integers, tuple) else _key(node.integers)
        return self._emit(node.step, node.size, runs, node.integers, key, node.state, node.cost - _START)

    def _emit(self, step: Any, size: int, runs: Any, integers: Any, key: Any, state: int, cost: float) -> np.ndarray:
        parents = [self.number(start) for start, _ in runs]
        fields = {"operands": runs, "integers": integers, "parents": parents, "state": state, "cost": _START + cost}
        return self._append((step, runs, key), size, step=step, **fields)

    def map(self, step: Any, *operands: Any, last: Sequence[int] = ()) -> Value:
        """An entrywise step, which is run only once for entries whose operands are the same."""
        values = self.broadcast(*operands)
        parts = [x.at for x in values]
        if not parts[0].size:
            return Value(self, parts[0])
        parts = _collapsed(parts) if parts[0].size > 1 else parts
        size = parts[0].size
        runs, integers = [], [size]
        for x, at in zip(values, parts, strict=True):
            is_array = not _is_single(at)
            runs.append(self.run_of(at) if is_array else (at.item(0), 1))
            integers += is_array, *_BITS.unpack(_REALS.pack(x.scale, x.shift + 0.0))
        key, each = (*integers, *last), _DEAR.get(repr(step), _ENTRY)
        at = self._emit(step, size, tuple(runs), key, key, 0, (size + 8 * (each > 1)) * each)
        return Value(self, at.reshape(parts[0].shape)).expand(*values[0].shape)

    def where(self, flags: Any, a: Any, b: Any) -> Value:
        flags, a, b = self.broadcast(flags, a, b)
        if flags.is_uniform:
            return a if flags.shift else b
        if (flags.scale, flags.shift) == (-1, 1):  # not
            flags, a, b = Value(self, flags.at), b, a
        flags = flags.plain()[0]
        if b.is_uniform and b.shift == 0 and not a.is_uniform and a.shift == 0:
            return self.map(entrywise.where, flags, Value(self, a.at), b) * a.scale
        return self.map(entrywise.where, flags, a, b)

    def needed(self, at: np.ndarray, known: np.ndarray = _NOTHING) -> tuple[list[int], np.ndarray]:
        """The nodes that these positions follow from, and which entries of the input, short of the `known` ones."""
        wanted = np.zeros(self.starts[-1] + self.nodes[-1].size, bool)
        wanted[at], reached, barred, numbers = True, set(self._numbers(at)), set(self._numbers(known)), []
        watched = barred | {_INPUT}  # the nodes whose entries are told apart
        for number in range(max(reached, default=0), _INPUT, -1):
            if number not in reached:
                continue
            node = self.nodes[number]
            if number in barred:
                wanted[known] = False
                if not wanted[node.start : node.start + node.size].any():
                    continue
            numbers.append(number)
            reached.update(node.parents)
            if not watched.isdisjoint(node.parents):
                wanted[node.sources] = True
                for start, size in node.operands:
                    wanted[start : start + size] = True
        return numbers[::-1], wanted[self.input.at]


def is_run(flat: np.ndarray) -> bool:
    """Whether these positions are consecutive."""
    return flat.item(-1) - flat.item(0) == flat.size - 1 and not np.count_nonzero(flat[1:] - flat[:-1] - 1)

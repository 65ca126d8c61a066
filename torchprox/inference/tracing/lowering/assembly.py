"""Laying a tape out in a workspace, as programs that each work out some of its values."""

import collections
import contextlib
from collections.abc import Iterator, Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np

from torchprox.inference.tracing.lowering.call_out import CallOut, raising
from torchprox.inference.tracing.lowering.tape import Node, Tape, Value
from torchprox.solvers.events import report_failure
from torchprox.solvers.native.blas import serial_blas
from torchprox.solvers.native.threads import over_rows
from torchprox.solvers.tape import arrays, dense, products, triangular
from torchprox.solvers.tape.machine import FAILURES, HEADER, RESERVED, ZERO, run_rows

_LINE = 8  # doubles in a cache line, on which every longer array starts


class Program(NamedTuple):
    """Where its code starts, the size of its result, and its nominal nanoseconds."""

    entry: int
    size: int
    cost: float


def _padded(size: int) -> int:
    return -(-size // _LINE) * _LINE


class Machine:
    """Programs of one tape. They share the code, which is only read, and a workspace, which is one thread's own.

    A workspace holds the constants, then the steps' states, the input, and room that the steps take in turn.

    Args:
        outputs: For each program, the values that make its result, flattened and end to end.

    Attributes:
        call_outs: The operations that run in torch.
    """

    def __init__(self, tape: Tape, outputs: Mapping[str, Sequence[Value]]) -> None:
        results = {name: self._gathered(tape, values) for name, values in outputs.items()}
        plans = {name: tape.needed(at)[0] for name, at in results.items()}
        self._nodes, self._starts, self._kept = tape.nodes, np.array(tape.starts), tape.kept
        self._places, self._end = np.full(len(tape.nodes), ZERO), _padded(RESERVED)
        used = sorted(set().union(*plans.values()))
        self._constants = [number for number in used if tape.nodes[number].data is not None]
        self._places[self._constants] = [self._take(tape.nodes[number].size) for number in self._constants]
        first_state = self._end
        self._states = {number: self._take(tape.nodes[number].state) for number in used if tape.nodes[number].state}
        self._volatile, self._idle = slice(first_state, self._end), list[np.ndarray]()
        self._places[1] = self._take(tape.nodes[1].size)
        self.size = scratch = self._end
        self.programs: dict[str, Program] = {}
        parts: list[np.ndarray] = []
        for name, plan in plans.items():
            self._end = scratch
            steps = [number for number in plan if tape.nodes[number].step is not None]
            cost = sum(tape.nodes[number].cost for number in steps)
            self.programs[name] = Program(sum(map(len, parts)), len(results[name]), cost)
            parts.append(self._assemble(steps, self.programs[name]))
            self.size = max(self.size, self._end)
        self.code = np.concatenate(parts)
        self.call_outs = [step.op for number in used if isinstance(step := tape.nodes[number].step, CallOut)]
        self._blas = serial_blas if any(_calls_blas(tape.nodes[number]) for number in used) else contextlib.nullcontext

    @staticmethod
    def _gathered(tape: Tape, values: Sequence[Value]) -> np.ndarray:
        flat = np.concatenate([np.zeros(0, np.int64), *(value.positions().ravel() for value in values)])
        return tape.gathered(flat) if len(flat) else flat

    def _take(self, size: int) -> int:
        place, self._end = self._end, self._end + _padded(size)
        return place

    def _assemble(self, steps: list[int], program: Program) -> np.ndarray:
        """The code for these nodes, the last of which is the result. Room is reused once its last reader has run."""
        last_reader = {parent: number for number in steps for parent in self._nodes[number].parents}
        released = collections.defaultdict(list)
        for number in steps[:-1]:
            released[last_reader[number]].append(number)
        free: dict[int, list[int]] = collections.defaultdict(list)
        code: list[int] = []
        for number in steps:
            room = free[_padded(self._nodes[number].size)]
            self._places[number] = room.pop() if room else self._take(self._nodes[number].size)
            code += self._instruction(number)
            for done in released.get(number, ()):
                free[_padded(self._nodes[done].size)].append(self._places.item(done))
        result, cost = self._places[steps[-1]] if steps else ZERO, round(program.cost)
        return np.array([self._places[1], self._nodes[1].size, result, program.size, HEADER + len(code), cost, *code])

    def _instruction(self, number: int) -> list[int]:
        node, place = self._nodes[number], self._places.item
        if node.step is arrays.gather:
            owners = self._starts.searchsorted(node.sources, "right") - 1
            places = node.sources - self._starts[owners] + self._places[owners]
            runs = _runs(places)
            step, count, items = (
                (node.step, node.size, places) if runs is None else (arrays.gather_runs, len(runs), runs)
            )
            return [step.address, 4 + items.size, place(number), count, *items.ravel().tolist()]
        pairs = zip(node.operands, node.parents, strict=True)
        rest = [start - self._nodes[parent].start + place(parent) for (start, _), parent in pairs]
        rest += [self._states[number]] if node.state else []
        rest += node.integers if isinstance(node.integers, tuple) else node.integers.tolist()
        return [node.step.address, 3 + len(rest), place(number), *rest]

    @contextlib.contextmanager
    def workspace(self) -> Iterator[np.ndarray]:
        """One for this thread alone, in which every solver is cold. Failed solves are left counted in it."""
        try:
            w = self._idle.pop()
        except IndexError:
            room = np.zeros(self.size + _LINE)
            w = room[-room.ctypes.data // 8 % _LINE :][: self.size]
            for number in self._constants:
                w[self._places[number] :][: self._nodes[number].size] = self._nodes[number].data
        w[FAILURES:RESERVED] = w[self._volatile] = 0.0
        with raising(), self._blas():
            yield w
        self._idle.append(w)

    def _rows(self, z: np.ndarray) -> np.ndarray:
        if z.shape[-1] != self._nodes[1].size:
            raise ValueError(f"a point has {self._nodes[1].size} entries, but got the shape {z.shape}")
        return np.array(z, np.float64, order="C").reshape(-1, z.shape[-1])

    def __call__(self, name: str, z: np.ndarray) -> np.ndarray:
        """A program's result at z, or at each row of z in turn."""
        program, rows = self.programs[name], self._rows(z)
        results = np.empty((len(rows), program.size))
        with self.workspace() as w:
            run_rows(w, self.code, program.entry, rows, results, np.empty((len(rows), 0)), 0)
        return results.reshape(*z.shape[:-1], program.size)

    @property
    def states(self) -> slice:
        """Where in a workspace the steps keep their states. Zeros there make every solver cold."""
        return self._volatile

    def cold_states(self, rows: int) -> np.ndarray:
        return np.zeros((rows, self._volatile.stop - self._volatile.start))

    def on_threads(self, name: str, z: np.ndarray, states: np.ndarray) -> np.ndarray:
        """A program's result for each row of z, which keeps the steps' states in its own row of `states`."""
        program, rows, failures = self.programs[name], self._rows(z), []
        results = np.empty((len(rows), program.size))

        def run(first: int, stop: int) -> None:
            with self.workspace() as w:
                part = slice(first, stop)
                run_rows(w, self.code, program.entry, rows[part], results[part], states[part], self._volatile.start)
                failures.append(int(w[FAILURES]))

        over_rows(run, len(rows), 0 if self.call_outs else int(program.cost) // 4)
        if sum(failures):
            report_failure(sum(failures), "A solver did not converge.")
        return results


def _calls_blas(node: Node) -> bool:
    if node.step in (triangular.cholesky, triangular.solve):
        return node.integers[1] > triangular.LARGEST
    return node.step in (products.product, dense.lu, dense.solve_lu, dense.eigh)


def _runs(places: np.ndarray) -> np.ndarray | None:
    """The places as rows of a start, a length and a stride of 0 or 1; None if the runs are too short to pay."""
    gaps, runs, first = np.diff(places), list[Any](), 0
    changes = np.append(np.flatnonzero(gaps[1:] != gaps[:-1]) + 1, len(gaps))
    if len(changes) > len(places) // 4:
        return None
    while first < len(places) and len(runs) <= len(places) // 8:
        stride = gaps[first] if first < len(gaps) else -1
        last = changes[changes.searchsorted(first, "right")] if stride in (0, 1) else first
        runs.append((places[first], last - first + 1, stride == 1))
        first = last + 1
    return np.array(runs, np.int64) if first == len(places) else None

"""The batched sampler's trajectories on the native form. Each chain's runs whole on one thread, without Python."""

import numpy as np
import torch
from torch import Tensor

from torchprox.inference.tracing.lowering.assembly import Machine
from torchprox.solvers.events import report_failure
from torchprox.solvers.native.jit import kernel
from torchprox.solvers.native.threads import over_rows
from torchprox.solvers.tape.machine import FAILURES, run


@kernel
def _leapfrogs(w: np.ndarray, code: np.ndarray, entry: int, states: np.ndarray, rows: np.ndarray, steps: int) -> None:
    """Each of `rows` is a position, a momentum, a stride, and room for the potential and its gradient."""
    size = (rows.shape[1] - 1) // 4
    for row in rows:
        z, momentum, stride, last = row[:size], row[size : 2 * size], row[2 * size : 3 * size], row[3 * size :]
        for i in range(len(states)):  # so that no chain's result depends on which came before it
            states[i] = 0.0
        for remaining in range(steps - 1, -1, -1):
            for i in range(size):
                z[i] += stride[i] * momentum[i]
            found, share = run(w, code, entry, z), 1.0 if remaining else 0.5
            for i in range(size):
                momentum[i] -= share * stride[i] * found[1 + i]
            for i in range(0 if remaining else 1 + size):
                last[i] = found[i]


def leapfrogs(machine: Machine, z: Tensor, momentum: Tensor, stride: Tensor, steps: int) -> tuple[Tensor, ...]:
    """The position, momentum, potential and gradient at the end, from a momentum that has had its first half step."""
    program, (chains, size) = machine.programs["gradient"], z.shape
    rows = np.empty((chains, 4 * size + 1))
    rows[:, :size], rows[:, size : 2 * size], rows[:, 2 * size : 3 * size] = z.numpy(), momentum.numpy(), stride.numpy()

    def run_chains(first: int, stop: int) -> int:
        with machine.workspace() as w:
            _leapfrogs(w, machine.code, program.entry, w[machine.states], rows[first:stop], steps)
            return int(w[FAILURES])

    if failures := sum(over_rows(run_chains, chains, steps * program.cost / 4)):
        report_failure(failures, "A solver did not converge.")
    parts = rows[:, :size], rows[:, size : 2 * size], rows[:, 3 * size], rows[:, 3 * size + 1 :]
    return tuple(torch.from_numpy(part).to(z.dtype) for part in parts)

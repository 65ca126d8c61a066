"""ChEES-HMC (Hoffman, Radul and Sountsov, 2021): many chains that take the same number of steps.

The chains share a step size, scales and a trajectory length. The length climbs the gradient of the
expected squared change in ‖z − mean‖², which the spread across chains estimates at every iteration.
That criterion alone keeps rising when the posterior has several scales, so it is divided by a small
power of the length, as in the rate criteria of Sountsov and Hoffman (2021).
"""

import math

import torch
from torch import Tensor

from torchprox.inference.density.target import Target
from torchprox.inference.samplers.hamiltonian import Hamiltonian, LengthTuning, State, Trip
from torchprox.inference.samplers.protocol import Lengths, Plan

_DIVERGENCE = 1000.0
_LEARNING_RATE = 0.08
_COST_POWER = 0.25
_MOST_OUTSIDE = 0.4
# The gradients of a small batch still to do from which compiling a replay repays its half minute.
_WORTH_COMPILING = 250_000


def _van_der_corput(index: int) -> float:
    """Evenly spread numbers in (0, 1), to jitter the length with less noise than random ones."""
    bits = f"{index + 1:b}"
    return int(bits[::-1], 2) / 2 ** len(bits)


class Chees(Hamiltonian):
    name = "batched"
    lockstep = True
    defaults = Lengths(chains=64, warmup=300, draws=200)
    target_accept = 0.7
    first_window = 6

    def prepare(self, target: Target, plan: Plan) -> None:
        if plan.chains < 4:
            raise ValueError(f"the batched sampler tunes itself across chains and needs 4 or more, not {plan.chains}")
        super().prepare(target, plan)

    def _tier(self, state: State, iteration: int) -> int:
        """Tier 2 is the fast form, compiled where that is possible. Early iterations say little of the work to come."""
        if self.compile is not None:
            return 2 * self.compile
        work = state.mean_steps * (self.plan.iterations - iteration) * (1 + state.z.numel() / 2_000)
        is_worth_it = work >= _WORTH_COMPILING and iteration >= 4 * self.first_window
        return 2 if is_worth_it or state.tier == 2 else super()._tier(state, iteration)

    def superchains(self, chains: int) -> int | None:
        return next((count for count in (8, 4) if chains % count == 0 and chains >= 4 * count), None)

    def starting_points(self, chains: range) -> Tensor:
        shared = len(chains) // (self.superchains(len(chains)) or len(chains))
        if any(self.plan.init[chain] is not self.plan.init[chain - chain % shared] for chain in chains):
            shared = 1
        return super().starting_points(chains[::shared]).repeat_interleave(shared, 0)

    def transition(self, state: State, iteration: int) -> tuple[State, Trip]:
        if state.tier == 2:
            self.potential.compile()
        warming, step_size, scale = iteration < self.plan.warmup, state.step_size, state.scale
        length = math.exp(state.length_tuning.log_length if warming else state.length_tuning.average)
        # Early on the step is tiny and the scales are wrong, so long trajectories would be wasted.
        most = min(2**self.max_tree_depth, 16 + 4 * iteration if warming else math.inf)
        wanted = math.ceil(2 * _van_der_corput(iteration) * length / step_size)
        steps = int(min(wanted, most))

        first = torch.randn_like(state.z)
        # Each chain has its own share of the step, which frees one that is caught where the density is stiff.
        stride = step_size * (1.2 - 1.1 * torch.rand_like(first[:, :1]).pow(4)) * scale
        momentum = torch.addcmul(first, stride, state.gradient, value=-0.5)
        z, momentum, value, gradient = self._leapfrogs(state, momentum, stride, steps)

        error = value - state.potential + ((momentum - first) * (momentum + first)).sum(-1) / 2
        error = error.nan_to_num(math.inf, math.inf, math.inf)
        outside = value == math.inf
        acceptance = (-error).exp().clamp(max=1)
        accepted = torch.rand_like(acceptance) < acceptance
        moved = state._replace(
            z=torch.where(accepted[:, None], z, state.z),
            potential=torch.where(accepted, value, state.potential),
            gradient=torch.where(accepted[:, None], gradient, state.gradient),
        )
        if warming:
            slope = _criterion_slope(state.z / scale, z / scale, momentum * (steps * stride / scale), acceptance)
            if outside.float().mean() > _MOST_OUTSIDE:  # the slope sees only the trajectories that stayed in
                slope = -math.sqrt(state.length_tuning.square) or -abs(slope)
            tuning = self._tuned_length(state, slope if wanted <= most else min(slope, 0), iteration)
            moved = moved._replace(length_tuning=tuning)
        # Leaving the support is the length's fault more than the step's, unless the two are the same.
        telling = torch.where(outside & (steps > 1), 0.9 * self.target_accept, acceptance)
        # A harmonic mean, so that chains that are stuck pull the step down, though none can take it to zero.
        pooled = 1 / (1 / (telling + 0.5)).mean().item() - 0.5
        energy = state.potential + first.square().sum(-1) / 2 + torch.where(accepted, error, 0.0)
        return moved, Trip(acceptance, (error > _DIVERGENCE) & ~outside, steps, wanted > most, pooled, energy)

    def _leapfrogs(self, state: State, momentum: Tensor, stride: Tensor, steps: int) -> tuple[Tensor, ...]:
        z = state.z
        if state.tier and (machine := self.potential.machine) is not None:
            from torchprox.inference.samplers.batched_kernel import leapfrogs  # loads numba

            return leapfrogs(machine, z, momentum, stride, steps)
        for remaining in range(steps - 1, -1, -1):
            z = torch.addcmul(z, stride, momentum)
            value, gradient = self.evaluate(z, state.tier)
            momentum = torch.addcmul(momentum, stride, gradient, value=-1.0 if remaining else -0.5)
        return z, momentum, value, gradient

    def _tuned_length(self, state: State, slope: float, iteration: int) -> LengthTuning:
        """One step of RMSProp on the log length."""
        log_length, average, square = state.length_tuning
        square += (slope**2 - square) * 0.1
        if square > 0:
            log_length += _LEARNING_RATE * slope / math.sqrt(square)
        log_length = min(log_length, max(math.log(state.step_size * 2 ** (self.max_tree_depth - 1)), 0.0))
        average += (log_length - average) * (iteration + 1) ** -0.6
        return LengthTuning(log_length, average, square)


def _criterion_slope(before: Tensor, after: Tensor, reach: Tensor, acceptance: Tensor) -> float:
    """The criterion's derivative in the log length, up to a factor; `reach` is the last velocity times the duration."""
    usable = (acceptance > 0)[:, None]
    after, reach = torch.where(usable, after, before), torch.where(usable, reach, 0.0)
    weights = acceptance / acceptance.sum().clamp(min=1e-20)
    before, after = before - before.mean(0), after - weights @ after
    change = after.square().sum(-1) - before.square().sum(-1)
    slope = (weights * change * ((after * reach).sum(-1) - _COST_POWER * change / 4)).sum().item()
    return slope if math.isfinite(slope) else 0.0

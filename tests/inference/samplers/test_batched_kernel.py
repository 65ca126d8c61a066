"""The batched sampler's native trajectories against its own in torch."""

import pytest
import torch
from torch.testing import assert_close

from tests.inference.tracing.test_potential import busy_model
from torchprox.inference.density.target import Target
from torchprox.inference.samplers import batched_kernel
from torchprox.inference.samplers.batched import Chees
from torchprox.inference.samplers.protocol import Plan


@pytest.mark.usefixtures("float64")
def test_native_trajectories_are_the_models_however_the_chains_are_shared_out(monkeypatch):
    sampler = Chees()
    sampler.prepare(Target(busy_model, (torch.randn(6),)), Plan(4, 0, 1, 1, 0, [{}] * 4))
    state = sampler.start(range(4))
    path = torch.randn_like(state.z), 0.05 * torch.rand_like(state.z), 5
    native = sampler._leapfrogs(state._replace(tier=1), *path)
    assert sampler.potential.machine is not None
    assert_close(native, sampler._leapfrogs(state._replace(tier=0), *path))
    monkeypatch.setattr(batched_kernel, "over_rows", lambda work, rows, _: [work(k, k + 1) for k in (3, 1, 0, 2)])
    assert_close(sampler._leapfrogs(state._replace(tier=1), *path), native, rtol=0, atol=0)

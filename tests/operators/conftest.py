import pytest
import torch

from tests.operators.cases import CASES


@pytest.fixture(params=CASES, ids=lambda case: case.name)
def case(request):
    return request.param


@pytest.fixture
def op(case, device):
    return case.operator(device)


@pytest.fixture
def draw(case, device):
    """Random points of the case's shape, in float64, the same on every device."""
    generator = torch.Generator().manual_seed(0)

    def points(*batch):
        return 1.5 * torch.randn(*batch, *case.shape, dtype=torch.float64, generator=generator).to(device)

    return points

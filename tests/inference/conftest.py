import pytest

from tests.inference.toys import SAMPLERS


@pytest.fixture(params=SAMPLERS)
def options(request):
    """The settings of `fit` for each general sampler."""
    return SAMPLERS[request.param] | {"seed": 0, "progress": False}

import gc
from pathlib import Path

import pyro
import pytest
import torch

# Compiling kernels and graphs makes so many objects that the default threshold costs a tenth of the time.
gc.set_threshold(100_000)


def pytest_addoption(parser):
    parser.addoption("--device", default="cpu", help="the device that the operator harness runs on")
    parser.addoption("--data", type=Path, help="a folder with the real flow networks, which are not distributed")


@pytest.fixture
def device(request):
    return torch.device(request.config.getoption("--device"))


@pytest.fixture(autouse=True)
def clean_state():
    """Every test starts from the same seed, an empty parameter store and float32 as the default.

    Validation is put back on because the first use of `torch.compile` switches it off for the whole process.
    """
    pyro.enable_validation(True)
    pyro.set_rng_seed(0)
    pyro.clear_param_store()
    yield
    torch.set_default_dtype(torch.float32)


@pytest.fixture
def float64():
    torch.set_default_dtype(torch.float64)


@pytest.fixture
def real_data(request):
    return request.config.getoption("--data") or pytest.skip("the real flow networks were not given with --data=FOLDER")

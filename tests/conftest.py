from pathlib import Path

import pyro
import pytest
import torch


def pytest_addoption(parser):
    parser.addoption("--device", default="cpu", help="the device that the operator harness runs on")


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
def real_data():
    """The folder of real flow networks, which may not be redistributed with the project."""
    folder = Path(__file__).resolve().parents[2] / "shared" / "data"
    if not folder.is_dir():
        pytest.skip("the real flow networks are not beside the checkout")
    return folder

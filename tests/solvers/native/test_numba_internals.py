"""A cached kernel is compiled again when, and only when, source that it can reach has changed."""

import ast
import importlib
import re
import sys
import tempfile
from pathlib import Path

import numba
import numpy as np
import pytest

import torchprox
from torchprox.solvers.native import numba_internals
from torchprox.solvers.tape.machine import Callback

SOURCES = {
    "constant": "FACTOR = 2.0\n",
    "unrelated": "OTHER = 1\n",
    "called": """
from torchprox.probe.constant import (
    FACTOR,  # (a constant)
)
from torchprox.solvers.native.jit import inner_kernel

@inner_kernel
def scaled(x):
    return FACTOR * x
""",
    "caller": """
from torchprox.probe import called as other
from torchprox.solvers.native.jit import kernel
from torchprox.solvers.tape.machine import Step

@kernel
def outer(x):
    return other.scaled(x)

@Step
def step(w, p):
    w[0] = other.scaled(w[0])
""",
}


@pytest.fixture
def folder(tmp_path, monkeypatch):
    folder = tmp_path / "torchprox" / "probe"
    folder.mkdir(parents=True)
    for name, source in {"__init__": "", **SOURCES}.items():
        (folder / f"{name}.py").write_text(source)
    monkeypatch.setattr(torchprox, "__path__", [*torchprox.__path__, str(folder.parent)])
    monkeypatch.setattr(numba.config, "CACHE_DIR", "")
    monkeypatch.setattr(sys, "dont_write_bytecode", True)
    yield folder
    forget()


def forget():
    for name in [name for name in sys.modules if name.startswith("torchprox.probe")]:
        del sys.modules[name]
    vars(torchprox).pop("probe", None)
    numba_internals._read.cache_clear()
    numba_internals._stamp.cache_clear()


def as_a_new_process():
    """What the kernel and the step make of 1, and how many of the two came from the cache."""
    forget()
    caller = importlib.import_module("torchprox.probe.caller")
    w = np.ones(1)
    Callback(caller.step.address)(w.ctypes.data, None)
    return caller.outer(1.0), w[0], caller.outer.stats.cache_hits.total() + caller.step._compiled.cache_hits


def test_a_change_two_files_away_is_noticed_and_an_unrelated_one_is_not(folder):
    assert as_a_new_process() == (2.0, 2.0, 0)
    (folder / "unrelated.py").write_text("OTHER = 2\n")
    assert as_a_new_process() == (2.0, 2.0, 2)
    (folder / "constant.py").write_text("FACTOR = 3.0\n")
    assert as_a_new_process() == (3.0, 3.0, 0)


def test_kernels_run_where_no_folder_can_be_written(folder, monkeypatch):
    def refuse(**_):
        raise PermissionError

    monkeypatch.setattr(tempfile, "TemporaryFile", refuse)
    monkeypatch.setenv("XDG_CACHE_HOME", str(folder))
    assert as_a_new_process() == (2.0, 2.0, 0)
    assert not list(folder.rglob("*.nbi"))


def test_the_package_binds_its_own_names_only_by_imports_that_are_followed():
    for path in Path(torchprox.__file__).parent.rglob("*.py"):
        for statement in ast.parse(path.read_text(encoding="utf-8")).body:
            if isinstance(statement, ast.Import | ast.Try):
                assert not re.search(r"(from|import) torchprox", ast.unparse(statement)), path
            elif isinstance(statement, ast.ImportFrom):
                assert statement.level == 0, path

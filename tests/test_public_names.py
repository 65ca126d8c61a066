"""The API reference is the public interface: it lists every exported name, and nothing that is not there."""

import pkgutil
import re
from pathlib import Path

import torchprox as tp

LISTED = re.findall(r"^::: (\S+)", (Path(__file__).parents[1] / "docs" / "api.md").read_text(), re.MULTILINE)


def test_every_exported_name_is_in_the_reference():
    exported = {f"{module.__name__}.{name}" for module in (tp, tp.models, tp.plots) for name in module.__all__}
    assert exported - {"torchprox.models", "torchprox.plots"} <= set(LISTED)


def test_every_listed_name_exists_and_is_documented():
    assert [name for name in LISTED if not pkgutil.resolve_name(name).__doc__] == []

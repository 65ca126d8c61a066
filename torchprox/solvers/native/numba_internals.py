"""Tying a kernel's entry in numba's cache to all the source that goes into it.

numba compiles called kernels and global constants into their caller, yet looks only at the caller's file to decide
whether an entry is fresh. Its list of cache locators, which is private, is the one place to change that.
"""

import functools
import hashlib
import re
from collections.abc import Callable
from pathlib import Path
from typing import Any

from numba.core.caching import CacheImpl

# An import inside a function binds no global, so no kernel sees it. A pattern is used because parsing is slow.
_IMPORT = re.compile(r"^from (torchprox[\w.]*) import (\([^)]*\)|.*)", re.MULTILINE)
_CLASS = re.compile(r"[A-Z][a-z]\w*")


def watch_imports() -> None:
    """Make this package's cached functions stale when a module that they can reach changes. Others are unaffected."""
    CacheImpl._locator_classes.insert(0, _Locator)


def reached(root: Path, file: Path) -> set[Path]:
    """`file`, and the package's files under `root` that it imports from at its top level, directly or not.

    A file that gives only classes counts without its own imports: a kernel uses nothing of a class but its fields.
    """
    found, followed, waiting = {file}, {file}, [file]
    while waiting:
        for other, name in _read(root, waiting.pop())[1]:
            found.add(other)
            if other not in followed and not _CLASS.fullmatch(name):
                followed.add(other)
                waiting.append(other)
    return found


@functools.cache
def _read(root: Path, file: Path) -> tuple[bytes, list[tuple[Path, str]]]:
    """A file's digest, and each name that it imports, after the file that it comes from."""
    source, imported = file.read_bytes(), []
    for module, listed in _IMPORT.findall(re.sub(r"#.*", "", source.decode())):
        place, names = root.joinpath(*module.split(".")), re.findall(r"(\w+)(?: as \w+)?", listed)
        if place.is_dir():
            for name in names:
                candidates = (place / f"{name}.py", place / name / "__init__.py")
                imported.append((next(filter(Path.is_file, candidates), place / "__init__.py"), name))
        elif (other := place.with_suffix(".py")).is_file():
            imported += [(other, name) for name in names]
    return hashlib.sha256(source).digest(), imported


@functools.cache
def _stamp(root: Path, file: Path) -> bytes:
    return hashlib.sha256(b"".join(_read(root, each)[0] for each in sorted(reached(root, file)))).digest()


class _Locator:
    """Whichever locator numba would have chosen, with a wider stamp."""

    def __init__(self, chosen: Any, stamp: bytes) -> None:
        self.chosen, self.stamp = chosen, stamp

    def __getattr__(self, name: str) -> Any:
        return getattr(self.chosen, name)

    def get_source_stamp(self) -> Any:
        return self.chosen.get_source_stamp(), self.stamp

    @classmethod
    def from_function(cls, function: Callable[..., Any], path: str) -> "_Locator | None":
        module, file = function.__module__ or "", Path(path)
        if not module.startswith("torchprox.") or not file.is_file():
            return None
        for other in CacheImpl._locator_classes:
            if other.__module__ != __name__ and (chosen := other.from_function(function, path)) is not None:
                return cls(chosen, _stamp(file.parents[module.count(".")], file))
        return None

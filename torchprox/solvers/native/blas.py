"""Keeping BLAS to one thread while programs run, since each chain has a thread of its own."""

import contextlib
import ctypes
import functools
import threading
from collections.abc import Iterator
from typing import Any

_FUNCTIONS = [
    (f"{prefix}openblas_get_num_threads{suffix}", f"{prefix}openblas_set_num_threads{suffix}")
    for prefix in ("scipy_", "")
    for suffix in ("", "64_")  # NumPy's copy has the suffix
]
_FUNCTIONS += [("MKL_Get_Max_Threads", "MKL_Set_Num_Threads")]
_lock = threading.Lock()
# For each block that is running, the counts that the first one found and the last one puts back.
_found: list[list[int]] = []


@functools.cache
def _controls() -> list[tuple[Any, Any]]:
    """A getter and a setter for each library. threadpoolctl's own limits cannot be lifted by another thread."""
    import scipy.linalg  # noqa: F401  (its BLAS has to be loaded to be found)
    from threadpoolctl import threadpool_info

    libraries = [ctypes.CDLL(each["filepath"]) for each in threadpool_info() if each["user_api"] == "blas"]
    return [(each[get], each[put]) for each in libraries for get, put in _FUNCTIONS if hasattr(each, get)]


@contextlib.contextmanager
def serial_blas() -> Iterator[None]:
    """The setting is the whole process's. It also makes results independent of the number of cores."""
    with _lock:
        _found.append(_found[0] if _found else [get() for get, _ in _controls()])
        for _, put in _controls():
            put(1)
    try:
        yield
    finally:
        with _lock:
            counts = _found.pop()
            for (_, put), count in zip(_controls(), () if _found else counts, strict=False):
                put(count)

"""What solvers and samplers tell each other: failed solves, and when to forget warm starts."""

import contextlib
import dataclasses
import warnings
from collections.abc import Iterator


class SolverWarning(RuntimeWarning):
    """A solver missed its tolerance or found an empty set; the rows concerned are NaN."""


@dataclasses.dataclass
class FailureCount:
    """The number of rows whose solve failed."""

    rows: int = 0


_listeners: list[FailureCount] = []
_epoch = 0


def report_failure(rows: int, message: str) -> None:
    """Count `rows` failed solves if a sampler is listening, and warn with `message` otherwise."""
    if _listeners:
        _listeners[-1].rows += rows
    else:
        warnings.warn(message, SolverWarning, stacklevel=2)


@contextlib.contextmanager
def count_failures() -> Iterator[FailureCount]:
    """Count the failures inside the block instead of warning about each."""
    count = FailureCount()
    _listeners.append(count)
    try:
        yield count
    finally:
        _listeners.pop()


def warm_start_epoch() -> int:
    """A number to store with a warm start, which is valid only while the number is unchanged."""
    return _epoch


def forget_warm_starts() -> None:
    """Make every solver start cold, so that what follows does not depend on earlier calls."""
    global _epoch
    _epoch += 1

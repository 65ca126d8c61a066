"""Running the survey's trial chains side by side. Their kernels release the GIL."""

import threading
from collections.abc import Callable, Sequence
from concurrent.futures import CancelledError, ThreadPoolExecutor, wait
from typing import TypeVar

from torchprox.inference.running import pool

T = TypeVar("T")
Tick = Callable[[], object]


def on_threads(tasks: Sequence[Callable[[Tick], T]], on_wait: Callable[[], object]) -> list[T]:
    """Each task's result. A task calls its argument often, which is where Ctrl-C or another's error stops it."""
    stopped = threading.Event()

    def tick() -> None:
        if stopped.is_set():
            raise CancelledError

    with ThreadPoolExecutor(pool.cores(), thread_name_prefix="torchprox") as threads:
        try:
            futures = [threads.submit(task, tick) for task in tasks]
            for future in futures:
                while wait([future], timeout=0.5).not_done:
                    on_wait()
                future.result()
            return [future.result() for future in futures]
        finally:
            stopped.set()

"""The machine's cores and memory, thread pools that stop promptly, and progress bars."""

import contextlib
import os
import sys
import threading
from collections import deque
from collections.abc import Callable, Iterable, Iterator
from concurrent.futures import CancelledError, Future, ThreadPoolExecutor, wait
from functools import cache
from pathlib import Path
from typing import Any, TypeVar

import psutil

from geonngp._errors import InputError, whole

Item = TypeVar("Item")
Result = TypeVar("Result")

_local = threading.local()
WATCHED = threading.Event()  # set where someone follows standard error, though it is no terminal


def thread_count(threads: int | None) -> int:
    if threads is not None:
        return whole(threads, "threads", 1, 1024)
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1


def one_blas_thread() -> contextlib.AbstractContextManager[Any]:
    """Hold BLAS to one thread, since our own threads share out the work."""
    return _blas().limit(limits=1)


@cache
def _blas() -> Any:
    """Find the BLAS libraries of numpy and scipy, once, since that takes a twentieth of a small fit's time."""
    import scipy.linalg  # noqa: F401
    from threadpoolctl import ThreadpoolController

    return ThreadpoolController().select(user_api="blas")


def memory_limit() -> float:
    """Return the bytes this process may use: the least of the machine's memory, its container's and its own limit."""
    limits = [psutil.virtual_memory().total]
    for file in ("/sys/fs/cgroup/memory.max", "/sys/fs/cgroup/memory/memory.limit_in_bytes"):
        with contextlib.suppress(ValueError, OSError):
            limits.append(int(Path(file).read_text()))
    with contextlib.suppress(ImportError):
        import resource

        limits.append(resource.getrlimit(resource.RLIMIT_AS)[0])
    return min(limit for limit in limits if limit > 0)


def require_memory(size: float, what: str, remedy: str) -> None:
    limit = memory_limit()
    if size > 0.9 * limit:
        raise InputError(
            f"{what} needs about {size / 1e9:,.1f} GB of memory, and there is {limit / 1e9:,.1f}. {remedy}"
        )


def checkpoint() -> None:
    """End the calling pool thread's task if its pool is being left, as after Ctrl-C."""
    stop = getattr(_local, "stop", None)
    if stop is not None and stop.is_set():
        raise CancelledError


class Pool:
    """Threads whose tasks end at their next `checkpoint` when the ``with`` block is left."""

    def __init__(self, threads: int) -> None:
        self.threads = threads
        self._stop = threading.Event()
        self._executor = ThreadPoolExecutor(threads, initializer=lambda: setattr(_local, "stop", self._stop))
        self.submit = self._executor.submit

    def __enter__(self) -> "Pool":
        return self

    def __exit__(self, *_: object) -> None:
        self._stop.set()
        self._executor.shutdown(cancel_futures=True)

    def stream(self, function: Callable[[Item], Result], items: Iterable[Item]) -> Iterator[Result]:
        """Yield results in the order of ``items``, with a bounded number held at once."""
        pending: deque[Future[Result]] = deque()
        for item in items:
            pending.append(self.submit(function, item))
            if len(pending) > 3 * self.threads:
                yield _result(pending.popleft())
        while pending:
            yield _result(pending.popleft())

    def map(self, function: Callable[[Item], Result], items: Iterable[Item]) -> list[Result]:
        return list(self.stream(function, items))

    def call(self, function: Callable[..., Result], *args: Any) -> Result:
        """Run one task, while the calling thread stays free to hear Ctrl-C."""
        return _result(self.submit(function, *args))


class InPlace(Pool):
    """Does the work on the calling thread, which is itself a task of some pool."""

    def __init__(self) -> None:
        self.threads = 1

    def stream(self, function: Callable[[Item], Result], items: Iterable[Item]) -> Iterator[Result]:
        return (self.call(function, item) for item in items)

    def call(self, function: Callable[..., Result], *args: Any) -> Result:
        checkpoint()
        return function(*args)


def _result(future: Future[Result]) -> Result:
    # A wait without a timeout cannot be interrupted on Windows.
    while not wait([future], timeout=0.2).done:
        checkpoint()
    return future.result()


def progress_bar(show: bool | None, label: str, total: int | None = None, unit: str = "it") -> Any:
    """Return a tqdm bar on standard error. ``show=None`` shows it on a terminal only."""
    from tqdm import tqdm

    visible = sys.stderr is not None and (sys.stderr.isatty() if show is None else show)
    return tqdm(total=total, desc=label, unit=unit, disable=not visible, leave=False)


@cache
def say_compiling() -> None:
    """Say once why a first run waits."""
    if sys.stderr is not None and (WATCHED.is_set() or sys.stderr.isatty()):
        from tqdm import tqdm

        tqdm.write("Compiling for this machine, which can take a minute. Later runs start at once.", sys.stderr)

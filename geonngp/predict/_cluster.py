"""Sending work to a dask.distributed cluster. Tiles and candidates go as arrays, so they need no shared disk."""

import threading
import warnings
from collections.abc import Callable, Iterable, Iterator
from concurrent.futures import CancelledError
from contextlib import ExitStack, closing, contextmanager
from typing import Any

import numpy as np

from geonngp._errors import InputError
from geonngp._resources import Pool, checkpoint, one_blas_thread
from geonngp._types import Array
from geonngp.predict._predictor import Predictor

_CONNECT_SECONDS, _WORKER_SECONDS = 15, 60


class Cluster:
    def __init__(self, client: Any) -> None:
        self._client, self._lock = client, threading.Lock()
        self._sent: Any = None
        self._require_workers()
        self.slots = 2 * sum(client.nthreads().values())  # one tile at work on each thread, and one on its way

    def _require_workers(self) -> None:
        try:
            self._client.wait_for_workers(1, timeout=_WORKER_SECONDS)
        except (TimeoutError, OSError) as error:
            raise InputError(
                "The cluster has no workers. Start some with `dask worker ADDRESS`, and map again."
            ) from error

    def share(self, predictor: Predictor, lost: Any = None) -> Any:
        """Send the predictor to every worker once, and again only if all that had it are lost."""
        with self._lock:
            if self._sent is None or self._sent is lost:
                self._sent = self._client.scatter([predictor], broadcast=True, hash=False)[0]
                self._sent.pins = self._pin(self._sent)  # they last as long as it is held
            return self._sent

    def _pin(self, draws: Any) -> list[Any]:
        """Submit tasks that wait for good, since dask keeps only as many copies as there are tasks that wait."""
        count = len(self._client.nthreads())
        return [self._client.submit(id, draws, pure=False, resources={"geonngp-never": 1}) for _ in range(count)]

    def close(self) -> None:
        self._sent = None  # which releases it on the cluster

    def layers(self, predictor: Predictor, job: Callable[[Predictor], dict[str, Array]]) -> dict[str, Array]:
        """Call the predictor's `layers` on a worker."""
        from distributed import KilledWorker

        draws = None
        for _ in range(3):
            draws = self.share(predictor, lost=draws)
            future = self._client.submit(_Tile(job), draws, pure=False)
            try:
                return self._wait(future)
            except (CancelledError, KilledWorker, OSError):
                checkpoint()
                self._require_workers()
        raise InputError("The cluster lost the same tile three times. Give its workers more memory, and map again.")

    def stream(self, function: Callable[[Any], Any], items: Iterable[Any]) -> Iterator[Any]:
        """Yield a function's results in turn, as a pool does."""
        from distributed import KilledWorker

        futures = [self._client.submit(_Call(function, item), pure=False) for item in items]
        try:
            yield from map(self._wait, futures)
        except KilledWorker as error:
            raise InputError(
                "The cluster's workers died at this work. Give them more memory, and try again."
            ) from error

    def _wait(self, future: Any) -> Any:
        while True:
            try:
                return future.result(timeout=0.5)
            except TimeoutError:
                checkpoint()
                self._require_workers()


class _Call:
    """As `_Tile`, for any work."""

    def __init__(self, function: Callable[[Any], Any], item: Any) -> None:
        self._function, self._item = function, item

    def __call__(self) -> Any:
        with one_blas_thread(), warnings.catch_warnings(action="ignore"):
            return self._function(self._item)


class _Tile:
    """One opaque task, so that dask does not look for other tasks inside the arguments."""

    def __init__(self, job: Callable[[Predictor], dict[str, Array]]) -> None:
        self._job = job

    def __call__(self, predictor: Predictor) -> dict[str, Array]:
        with one_blas_thread(), np.errstate(over="ignore"):
            return {name: values.astype("float32") for name, values in self._job(predictor).items()}


@contextmanager
def connected(scheduler: Any) -> Iterator[Cluster | None]:
    """Connect to ``scheduler``, which is None, an address, a cluster or a client."""
    if scheduler is None:
        yield None
        return
    try:
        from distributed import Client
    except ImportError as error:
        raise InputError("scheduler= needs dask.distributed. Install geonngp with its extra [dask].") from error
    with ExitStack() as stack:
        if not isinstance(scheduler, Client):
            try:
                scheduler = stack.enter_context(Client(scheduler, timeout=_CONNECT_SECONDS, set_as_default=False))
            except (OSError, ValueError, TypeError) as error:
                raise InputError(
                    f"No dask scheduler answers at {scheduler!r}. Start one with `dask scheduler`."
                ) from error
        yield stack.enter_context(closing(Cluster(scheduler)))


Runner = Callable[[Callable[[Any], Any], Iterable[Any]], Iterator[Any]]


@contextmanager
def workers(threads: int, scheduler: Any) -> Iterator[Runner]:
    """Provide what gives a function's results in turn, from a cluster or else from threads. It shows no warning."""
    with (
        connected(scheduler) as cluster,
        one_blas_thread(),
        warnings.catch_warnings(action="ignore"),  # around all the threads, since the filters are the process's
        Pool(threads) as pool,
    ):
        yield (cluster or pool).stream

"""The store of the surfaces' draws, as (factors, sites, draws), and the ways into it."""

import tempfile
import threading
from typing import IO

import numpy as np

from geonngp._types import Array

_CACHE_LINE = 16  # numbers in single precision
_SPOOLED_BYTES = 1e9  # a smaller store is not worth a file


class Spool:
    """A temporary file that holds large surfaces until the chains, which need as much memory, have been let go."""

    def __init__(self) -> None:
        self._file: IO[bytes] | None = None
        self._blocks: list[tuple[int, int, int]] = []  # the offset in the file, the first draw, and how many
        self._end, self._lock = 0, threading.Lock()

    def __enter__(self) -> "Spool":
        return self

    def __exit__(self, *_: object) -> None:
        self.clear()

    @property
    def used(self) -> bool:
        return bool(self._blocks)

    def clear(self) -> None:
        if self._file is not None:
            self._file.close()
        self._file, self._blocks, self._end = None, [], 0

    def take(self, block: Array, first: int) -> bool:
        """False if the disk has no room, or no folder can be written to."""
        with self._lock:
            try:
                self._file = self._file or tempfile.TemporaryFile(buffering=0)  # noqa: SIM115
                self._file.seek(self._end)
                block.tofile(self._file)
            except OSError:
                return False
            self._blocks.append((self._end, first, len(block)))
            self._end += block.nbytes
            return True

    def unload(self, store: Array) -> None:
        """From the end, so that a file which is itself in memory shrinks as the store fills."""
        while self._file is not None and self._blocks:
            offset, first, count = self._blocks.pop()
            self._file.seek(offset)
            block = np.fromfile(self._file, np.float32, count * store[..., 0].size)
            _place(store, block.reshape(count, *store.shape[:2]), first)
            self._file.truncate(offset)


class FieldWriter:
    """One chain's. The draw is the last index of the store, so a cache line's worth of draws is written at a time."""

    def __init__(self, store: Array, column: int, spool: Spool | None) -> None:
        self._store, self._column, self._count = store, column, 0
        self._spool = spool if store.nbytes >= _SPOOLED_BYTES else None
        self._buffer = np.empty((_CACHE_LINE, *store.shape[:2]), np.float32)

    def add(self, values: Array) -> None:
        self._buffer[self._count] = values
        self._count += 1
        if self._count == len(self._buffer):
            self.flush()

    def flush(self) -> None:
        block = self._buffer[: self._count]
        if self._spool is None or not self._spool.take(block, self._column):
            _place(self._store, block, self._column)
        self._column, self._count = self._column + self._count, 0


def _place(store: Array, block: Array, first: int) -> None:
    store[..., first : first + len(block)] = block.transpose(1, 2, 0)

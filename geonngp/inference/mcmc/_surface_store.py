"""The kept draws of the surfaces, from when they are drawn until they become one array."""

import contextlib
import math
import tempfile
import threading
from collections.abc import Sequence
from typing import IO

import numpy as np

from geonngp._types import Array

_CACHE_LINE = 16  # numbers in single precision
_SPOOLED_BYTES = 1e9  # a smaller store is not worth a file

Handle = Array | int  # the values themselves, or where they start in the file


class SurfaceStore:
    """Holds ``count`` draws of the ``shape`` (factors, sites).

    Large ones wait in a temporary file until the chains, which need as much memory, have been let go.
    """

    def __init__(self, shape: tuple[int, int], count: int) -> None:
        self._shape, self._spooled = shape, 4 * math.prod(shape) * count >= _SPOOLED_BYTES
        self._file: IO[bytes] | None = None
        self._end, self._lock = 0, threading.Lock()

    def put(self, values: Array) -> Handle:
        """Store one draw. It stays in memory if the disk has no room."""
        values = np.array(values, np.float32, order="C")
        if self._spooled:
            with self._lock, contextlib.suppress(OSError):
                self._file = self._file or tempfile.TemporaryFile(buffering=0)  # noqa: SIM115
                self._file.seek(self._end)
                values.tofile(self._file)
                self._end += values.nbytes
                return self._end - values.nbytes
        return values

    def _get(self, handle: Handle) -> Array:
        if not isinstance(handle, int):
            return handle
        assert self._file is not None
        self._file.seek(handle)
        return np.fromfile(self._file, np.float32, math.prod(self._shape)).reshape(self._shape)

    def gather(self, handles: Sequence[Handle]) -> Array:
        """Return these draws as (factors, sites, draws), and remove the file."""
        out = np.empty((*self._shape, len(handles)), np.float32)
        for first in range(0, len(handles), _CACHE_LINE):
            block = np.array([self._get(each) for each in handles[first : first + _CACHE_LINE]])
            out[..., first : first + len(block)] = block.transpose(1, 2, 0)
        if self._file is not None:
            self._file.close()
        return out

"""The one way in which the package compiles a function."""

import gc
import hashlib
from collections.abc import Callable
from functools import cache
from pathlib import Path
from typing import Any

import numba
from numba.core import event
from numba.core.types.misc import unliteral

from geonngp._resources import say_compiling

# Fused multiply-add only: reassociation would make results depend on how a loop is split.
_OPTIONS = {"nogil": True, "fastmath": {"contract"}, "error_model": "numpy", "no_cfunc_wrapper": True}


class _Listener(event.Listener):
    """Says that the package is compiling, and pauses the garbage collector, which would take a tenth of that time."""

    _pausing: Any = None  # the dispatcher, since compilations nest

    def on_start(self, happening: event.Event) -> None:
        if (dispatcher := happening.data["dispatcher"]).py_func.__module__.startswith("geonngp."):
            say_compiling()
            if gc.isenabled():
                self._pausing = dispatcher
                gc.disable()

    def on_end(self, happening: event.Event) -> None:
        if happening.data["dispatcher"] is self._pausing:
            self._pausing = None
            gc.enable()


event.register("numba:compile", _Listener())


@cache
def _sources_digest() -> str:
    """Hash every file whose functions or constants can end up in machine code: this folder's, and all that compile."""
    here, digest = Path(__file__).parent, hashlib.sha256()
    for path in sorted(here.parent.rglob("*.py")):
        source = path.read_bytes()
        if path.parent == here or __name__.encode() in source:
            digest.update(source)
    return digest.hexdigest()[:12]


def compiled(function: Callable[..., Any]) -> Any:
    """Compile on first use, release the GIL, and cache on disk where there is a folder to write to."""
    # numba watches only the function's own file, not those of its helpers. But it files the code under this name.
    function.__qualname__ += f"_{_sources_digest()}"
    try:
        return numba.njit(cache=True, **_OPTIONS)(function)
    except RuntimeError:
        return numba.njit(**_OPTIONS)(function)


def inlined(function: Callable[..., Any]) -> Any:
    """Compile a helper of compiled functions: once for each type, where numba would again for each constant."""
    helper = numba.njit(forceinline=True, no_cpython_wrapper=True, **_OPTIONS)(function)
    typed = helper.get_call_template
    helper.get_call_template = lambda arguments, named: typed(tuple(map(unliteral, arguments)), named)
    return helper

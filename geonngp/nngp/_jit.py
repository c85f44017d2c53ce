"""The one way in which the package compiles a function."""

import hashlib
from collections.abc import Callable
from functools import cache
from pathlib import Path
from typing import Any

import numba
from numba.core import event

from geonngp._resources import say_compiling

# Fused multiply-add only: reassociation would make results depend on how a loop is split.
_OPTIONS = {"nogil": True, "fastmath": {"contract"}, "error_model": "numpy", "no_cfunc_wrapper": True}


class _Announcer(event.Listener):
    def on_start(self, happening: event.Event) -> None:
        if happening.data["dispatcher"].py_func.__module__.startswith("geonngp."):
            say_compiling()

    def on_end(self, happening: event.Event) -> None:
        pass


event.register("numba:compile", _Announcer())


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
    """Compile a helper of compiled functions."""
    return numba.njit(forceinline=True, no_cpython_wrapper=True, **_OPTIONS)(function)

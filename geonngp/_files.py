"""Writing files so that a crash or a full disk leaves the old ones whole."""

import os
import shutil
import tempfile
from collections.abc import Iterable, Iterator
from contextlib import contextmanager, suppress
from pathlib import Path

from geonngp._errors import InputError

PathLike = str | os.PathLike[str]

# What GDAL and shapefile readers would take from an earlier file of the same name.
_STALE_SUFFIXES = (".aux.xml", ".ovr", ".msk", "-wal", "-shm")
_SHAPEFILE_PARTS = (".prj", ".qix", ".sbn", ".sbx")


def check_output(path: PathLike, overwrite: bool) -> Path:
    """Refuse an output that cannot be written, before the work that would fill it."""
    if not isinstance(path, str | os.PathLike):
        raise InputError(f"An output must be a path, not {type(path).__name__}.")
    path = Path(path).expanduser()
    if os.path.isdir(path):
        raise InputError(f"{path} is a folder. Give the name of a file.")
    if os.path.lexists(path) and not overwrite:
        raise InputError(f"{path} exists. Choose another name, or replace it with overwrite=True (--overwrite).")
    parent = next(folder for folder in path.absolute().parents if os.path.lexists(folder))
    if not parent.is_dir() or not os.access(parent, os.W_OK):
        raise InputError(f"Cannot write {path}: {parent} is not a folder that you may write to. Choose another place.")
    return path


@contextmanager
def staged(folder: Path, names: Iterable[str], overwrite: bool) -> Iterator[Path]:
    """A scratch folder whose files move into ``folder`` only if the block ends well."""
    for name in names:
        check_output(folder / name, overwrite)
    created = [parent for parent in (folder, *folder.parents) if not os.path.lexists(parent)]
    scratch = None
    try:
        folder.mkdir(parents=True, exist_ok=True)
        scratch = Path(tempfile.mkdtemp(prefix=".geonngp-", dir=folder))
        yield scratch
        _publish(sorted(scratch.iterdir()), folder)
    except OSError as error:
        raise InputError(
            f"Could not write to {folder}: {error.strerror or error}. Check the free space and the permissions there."
        ) from error
    finally:
        if scratch is not None:
            shutil.rmtree(scratch, ignore_errors=True)
        for parent in created:
            with suppress(OSError):
                parent.rmdir()  # succeeds only if nothing was published


def _publish(files: list[Path], folder: Path) -> None:
    for file in files:
        with file.open("rb+") as handle:
            os.fsync(handle.fileno())
    for file in files:
        stale = [file.name + suffix for suffix in _STALE_SUFFIXES]
        stale += [file.stem + suffix for suffix in _SHAPEFILE_PARTS if file.suffix == ".shp"]
        for name in set(stale) - {other.name for other in files}:
            (folder / name).unlink(missing_ok=True)
        os.replace(file, folder / file.name)


@contextmanager
def staged_file(path: PathLike, overwrite: bool) -> Iterator[Path]:
    """The temporary name under which to write ``path``."""
    path = check_output(path, overwrite)
    with staged(path.parent, [path.name], overwrite) as scratch:
        yield scratch / path.name

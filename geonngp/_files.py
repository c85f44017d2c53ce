"""Writing files so that a crash or a full disk leaves the old ones whole."""

import os
import shutil
import uuid
from collections.abc import Iterable, Iterator
from contextlib import contextmanager, suppress
from pathlib import Path

from geonngp._errors import InputError

PathLike = str | os.PathLike[str]

# What GDAL and shapefile readers would take from an earlier file of the same name.
_STALE_SUFFIXES = (".aux.xml", ".ovr", ".msk", "-wal", "-shm")
_SHAPEFILE_PARTS = (".prj", ".qix", ".sbn", ".sbx")
_DRAFT_TAG = "GEONNGP_DRAFT_TAG"  # set by a caller that may have to kill this process, and then clears up after it


def existing_path(path: PathLike) -> Path:
    path = Path(path).expanduser()
    if not os.path.exists(path):
        raise InputError(f"There is no file {str(path)!r}. Check the name and the folder.")
    return path


def check_output(path: PathLike, overwrite: bool) -> Path:
    """Refuse an output that cannot be written, before the work that would fill it."""
    if not isinstance(path, str | os.PathLike):
        raise InputError(f"An output must be a path, not {type(path).__name__}.")
    path = Path(path).expanduser()
    if os.path.isdir(path):
        raise InputError(f"{path} is a folder. Give the name of a file.")
    if os.path.lexists(path) and not overwrite:
        raise InputError(f"{path} exists. Choose another name, or replace it with overwrite=True.")
    parent = next(folder for folder in path.absolute().parents if os.path.lexists(folder))
    if not parent.is_dir() or not os.access(parent, os.W_OK):
        raise InputError(f"Cannot write {path}: {parent} is not a folder that you may write to. Choose another place.")
    return path


@contextmanager
def staged(folder: Path, names: Iterable[str], overwrite: bool) -> Iterator[Path]:
    """Yield a scratch folder whose files move into ``folder`` only if the block ends well."""
    for name in names:
        check_output(folder / name, overwrite)
    created = [parent for parent in (folder, *folder.parents) if not os.path.lexists(parent)]
    scratch = None
    try:
        folder.mkdir(parents=True, exist_ok=True)
        # Not mkdtemp, whose owner-only rights would stay on the files under Windows.
        scratch = folder / f".geonngp-{os.environ.get(_DRAFT_TAG, '')}{uuid.uuid4().hex[:8]}"
        scratch.mkdir()
        yield scratch
        _publish(scratch, folder)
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


def _publish(scratch: Path, folder: Path) -> None:
    """Move all the files or none: if one cannot be replaced, as when Windows has it open, the old ones come back."""
    files, earlier = sorted(scratch.iterdir()), scratch / ".earlier"
    for file in files:
        with file.open("rb+") as handle:
            os.fsync(handle.fileno())
    stale = {file.name + suffix for file in files for suffix in _STALE_SUFFIXES}
    stale |= {file.stem + suffix for file in files if file.suffix == ".shp" for suffix in _SHAPEFILE_PARTS}
    names, changed = [file.name for file in files], []
    earlier.mkdir()
    try:
        for name in [*sorted(stale - set(names)), *names]:
            _keep(folder / name, earlier / name)
            changed.append(name)
            if name in names:
                os.replace(scratch / name, folder / name)
            else:
                (folder / name).unlink(missing_ok=True)
    except BaseException as error:
        for each in changed:
            _restore(earlier / each, folder / each)
        if isinstance(error, PermissionError):
            raise InputError(
                f"{folder / name} cannot be replaced, so nothing was changed. It may be open in another program, such "
                "as QGIS or Excel: close it there, or write to another place."
            ) from error
        raise


def _keep(path: Path, copy: Path) -> None:
    if os.path.lexists(path):
        try:
            os.link(path, copy, follow_symlinks=False)
        except (OSError, NotImplementedError):  # some disks have no links
            shutil.copy2(path, copy, follow_symlinks=False)


def _restore(copy: Path, path: Path) -> None:
    with suppress(OSError):  # the file that could not be replaced is still the old one
        if os.path.lexists(copy):
            os.replace(copy, path)
        else:
            path.unlink(missing_ok=True)


@contextmanager
def staged_file(path: PathLike, overwrite: bool) -> Iterator[Path]:
    """Yield the temporary name under which to write ``path``."""
    path = check_output(path, overwrite)
    with staged(path.parent, [path.name], overwrite) as scratch:
        yield scratch / path.name

"""Keeps the manual true: `python .ci/manual.py [PAGE]...` writes the reference, and what each page's code prints.

It needs the public data. The tests use its functions to run the pages, and to check the reference.
"""

import contextlib
import inspect
import io
import os
import re
import shlex
import sys
import tempfile
import warnings
from pathlib import Path

import pandas as pd

import geonngp as gn
from geonngp._docstrings import SHARED, own_parameters
from geonngp.cli._main import command_line

ROOT = Path(__file__).parents[1]
PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]
BLOCK = re.compile(r"^```(python|sh)\n(.*?)^```\n(?:\n```text\n.*?^```\n)?", re.M | re.S)
MARK = "<!-- From here on, .ci/manual.py writes this page from the docstrings. -->\n"
_COLORS = 256  # of a picture in the gallery, which keeps it small


def _command(*arguments: str) -> None:
    with contextlib.redirect_stdout(io.StringIO()):
        command_line.main(arguments, "geonngp", standalone_mode=False)


def run_page(page: Path, data: Path, folder: Path) -> str:
    """Runs its python and sh blocks beside the demo's files and the data. Returns it with what they print."""
    names: dict[str, object] = {}

    def run(block: re.Match[str]) -> str:
        language, code, printed = block[1], block[2], io.StringIO()
        if language == "python":
            with (
                contextlib.redirect_stdout(printed),
                pd.option_context("display.width", 120, "display.max_columns", 20, "display.precision", 3),
            ):
                exec(compile(code, page.name, "exec"), names)
        for line in code.replace("\\\n", " ").splitlines() if language == "sh" else []:
            _command(*shlex.split(line, comments=True)[1:])
        lines = "".join(f"{line.rstrip()}\n" for line in printed.getvalue().splitlines())
        return f"```{language}\n{code}```\n" + f"\n```text\n{lines}```\n" * bool(lines)

    with contextlib.chdir(folder):
        (folder / "data").symlink_to(data)
        _command("demo", "--data-only")
        return BLOCK.sub(run, page.read_text())


def public_functions() -> dict[str, object]:
    found = {f"gn.{name}": each for name in gn.__all__ if inspect.isfunction(each := getattr(gn, name))}
    for kind in (gn.Fit, gn.NNGP):
        found |= {
            f"{kind.__name__}.{name}": each
            for name, each in vars(kind).items()
            if inspect.isfunction(each) and name[0] != "_"
        }
    return dict(sorted(found.items(), key=lambda pair: (pair[0] != "gn.fit", pair[0][:2] != "gn", pair[0][0])))


def _prose(text: str) -> str:
    return " ".join(text.split()).replace("``", "`").replace("<", "&lt;")


def _table(entries: dict[str, str]) -> str:
    rows = "".join(f"| `{name}` | {_prose(text)} |\n" for name, text in entries.items())
    return f"| Name | Meaning |\n| --- | --- |\n{rows}\n" * bool(entries)


def reference() -> str:
    parts = ["## Arguments that several functions share\n\n", _table(SHARED), "## Functions and methods\n\n"]
    for name, function in public_functions().items():
        text, arguments = inspect.getdoc(function), inspect.signature(function).parameters.values()
        shown = [str(each.replace(annotation=each.empty)) for each in arguments if each.name != "self"]
        kind, returned = re.search(r"Returns\n-+\n(.*)\n((?:    .*\n)+)", text).groups()
        parts += [
            f"### `{name}`\n\n`{name.partition('.')[2]}({', '.join(shown)})`\n\n",
            _prose(re.split(r"\n\n\w+\n---", text)[0]),
            "\n\n",
        ]
        parts += [
            _table({key: own for key, own in own_parameters(text).items() if own != SHARED.get(key)}),
            f"Returns `{kind}`. {_prose(returned)}\n\n",
        ]
    properties = {
        name: each.__doc__ for name, each in vars(gn.Fit).items() if isinstance(each, property) and name[0] != "_"
    }
    classes = {
        f"gn.{name}": each.__doc__
        for name in gn.__all__
        if inspect.isclass(each := getattr(gn, name)) and each is not gn.Fit
    }
    return "".join(
        [
            *parts,
            "## Properties of a `Fit`\n\n",
            _table(properties),
            "## Classes\n\n",
            _table({k: v.replace("|", "&#124;") for k, v in classes.items()}),
        ]
    )[:-1]


def main(names: list[str]) -> None:
    from PIL import Image

    warnings.simplefilter("ignore")
    data, listed = (
        Path(os.environ.get("GEONNGP_DATA", ROOT.parent / "shared/data")).resolve(),
        ROOT / "docs/reference.md",
    )
    listed.write_text(f"{listed.read_text().partition(MARK)[0]}{MARK}\n{reference()}")
    for page in (page for page in PAGES if page.stem in names or not names):
        with tempfile.TemporaryDirectory() as folder:
            page.write_text(run_page(page, data, Path(folder)))
            for picture in Path(folder).glob("*.png") if page.stem == "gallery" else ():
                Image.open(picture).convert("RGB").quantize(_COLORS, Image.Quantize.MAXCOVERAGE).save(
                    ROOT / "docs/gallery" / picture.name, optimize=True
                )


if __name__ == "__main__":
    main(sys.argv[1:])

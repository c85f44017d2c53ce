"""The released interface stays: every name, argument, flag and default of it."""

import inspect
import json
from pathlib import Path

import pytest

import geonngp as gn
from geonngp.cli._main import command_line

RELEASED = json.loads((Path(__file__).parents[1] / "fixtures/released_interface.json").read_text())


def arguments(name):
    """Each with its default, in their order."""
    if name.startswith("geonngp "):
        options = command_line.commands[name.split()[1]].params
        return {
            flag: repr(each.to_info_dict()["default"]) for each in options for flag in each.opts + each.secondary_opts
        }
    value = gn
    for part in name.split("."):
        value = getattr(value, part)
    parameters = inspect.signature(value).parameters if RELEASED[name] else {}
    return {key: None if each.default is each.empty else repr(each.default) for key, each in parameters.items()}


@pytest.mark.parametrize("name", RELEASED)
def test_a_released_name_keeps_its_arguments_their_order_and_their_defaults(name):
    found = arguments(name)
    assert [pair for pair in found.items() if pair[0] in RELEASED[name]] == list(RELEASED[name].items())
    assert all(default is not None for key, default in found.items() if key not in RELEASED[name])


def test_no_folder_has_over_15_files():
    folders = [path.parent for path in Path(gn.__file__).parent.rglob("__init__.py")]
    assert len(folders) > 10 and max(len(list(folder.glob("*.py"))) for folder in folders) <= 15

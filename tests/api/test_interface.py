"""Every name, argument and flag that the released user docs show is still there."""

import inspect
import json
from pathlib import Path

import pytest

import geonngp as gn
from geonngp.cli._main import command_line

RELEASED = json.loads((Path(__file__).parents[1] / "fixtures/released_interface.json").read_text())


def arguments(name):
    """Whether each is required, and those that may be given by position, in their order."""
    if name.startswith("geonngp "):
        options = command_line.commands[name.split()[1]].params
        required = {flag: each.required for each in options for flag in each.opts + each.secondary_opts}
        return required, [flag for flag in required if not flag.startswith("-")]
    value = gn
    for part in name.split("."):
        value = getattr(value, part)
    parameters = inspect.signature(value).parameters.values() if RELEASED[name] else []
    return (
        {each.name: each.default is each.empty for each in parameters},
        [each.name for each in parameters if each.kind == each.POSITIONAL_OR_KEYWORD],
    )


@pytest.mark.parametrize("name", RELEASED)
def test_a_released_name_takes_its_arguments_in_their_order_and_needs_no_more(name):
    required, positional = arguments(name)
    assert set(RELEASED[name]) <= set(required)
    assert [each for each in RELEASED[name] if each in positional] == positional[
        : len(set(positional) & set(RELEASED[name]))
    ]
    assert not any(needed for key, needed in required.items() if key not in RELEASED[name])

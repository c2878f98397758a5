"""A program written against a release keeps working. `released.txt` grows with each release, and never shrinks."""

import inspect
import re
from pathlib import Path

import pytest

import dyntex
from dyntex.cli.commands import dyntex as commands

LINES = [
    line for line in Path(__file__).with_name("released.txt").read_text().splitlines() if line[:1] not in ("", "#")
]


@pytest.fixture(scope="module")
def examples(model):
    """An instance of each class, since some members exist only there."""
    system = dyntex.LinearSystem(A=[[0.5]], Q=[[1]], C=[[1]], R=[1], P0=[[1]])
    filters = {name: getattr(dyntex, name)(system, 2) for name in dyntex.__all__ if name.endswith("Filter")}
    stream = filters["KalmanFilter"].stream()
    stream.step([1])
    return filters | {
        "LinearSystem": system,
        "TextureModel": model,
        "Restorer": dyntex.Restorer(model),
        "stream": stream,
    }


def check_command(line):
    command = commands
    words = line.split()[1:]
    while words and words[0] in getattr(command, "commands", ()):
        command = command.commands[words.pop(0)]
    arguments = [one.name.upper() for one in command.params if one.param_type_name == "argument"]
    assert arguments == [word for word in words if word.isupper()]
    options = {flag: one for one in command.params for flag in one.opts + one.secondary_opts}
    for flag, _, choices in (word.partition("=") for word in words if word[0] == "-"):
        assert flag in options
        assert not choices or set(choices.split("|")) <= set(options[flag].type.choices)


def check_name(line, examples):
    owner, name, arguments = re.fullmatch(r"(?:(\w+)\.)?(\w+)(?:\((.*)\))?", line).groups()
    found = getattr(examples[owner] if owner else dyntex, name)
    if arguments is None:
        return
    positional, _, keywords = (re.findall(r"\w+=?", part) for part in arguments.partition("*"))
    parameters = inspect.signature(found).parameters
    by_position = [one.name for one in parameters.values() if one.kind == one.POSITIONAL_OR_KEYWORD]
    assert by_position[: len(positional)] == [word.rstrip("=") for word in positional]
    assert {word.rstrip("=") for word in keywords} <= parameters.keys()
    assert {one.name for one in parameters.values() if one.default is one.empty} <= {*positional, *keywords}


def test_all_that_was_released_is_still_there(examples):
    for line in LINES:
        try:
            check_command(line) if line.startswith("dyntex ") else check_name(line, examples)
        except (AssertionError, AttributeError) as error:
            pytest.fail(f"{line}: {error}")


def test_all_public_names_are_listed():
    assert set(dyntex.__all__) <= {re.match(r"\w+", line)[0] for line in LINES}

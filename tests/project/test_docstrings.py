"""`help()` on a public name describes every argument and the result, and shows an example that runs."""

import doctest
import inspect
import re
import shutil
from functools import cached_property

import numpy as np
import pytest
import torch

import dyntex
from footage import write_video


def public_objects():
    """Return the public functions and classes, and the methods and properties of those classes, by their names.

    A member that several classes inherit is listed once.
    """
    found = {}
    for name in dyntex.__all__:
        found[name] = owner = getattr(dyntex, name)
        for base in owner.__mro__ if inspect.isclass(owner) else ():
            if not base.__module__.startswith("dyntex."):
                continue
            for member_name, member in vars(base).items():
                member = member.__func__ if isinstance(member, (classmethod, staticmethod)) else member
                is_code = callable(member) or isinstance(member, (property, cached_property))
                if is_code and not member_name.startswith("_") and member not in found.values():
                    found.setdefault(f"{name}.{member_name}", member)
    return found


PUBLIC = public_objects()


def section(text, title):
    """Return the indented lines under `title:` in a docstring, or an empty string if it has no such section."""
    found = re.search(rf"^(?:{title}):\n((?:(?: .*)?\n)*)", text + "\n", re.M)
    return found[1] if found else ""


def is_error(thing):
    return inspect.isclass(thing) and issubclass(thing, Exception)


@pytest.mark.parametrize("name", PUBLIC)
def test_help_describes_the_arguments_and_the_result(name):
    thing = PUBLIC[name]
    text = inspect.cleandoc(thing.__doc__ or "")
    assert text
    if not callable(thing):
        return
    assert ">>> " in section(text, "Examples?")
    if is_error(thing):
        return
    signature = inspect.signature(thing)
    described = set(re.findall(r"\w+", " ".join(re.findall(r"^    (\S[^:\n]*):", section(text, "Args"), re.M))))
    assert set(signature.parameters) - {"self", "cls"} <= described
    if not inspect.isclass(thing) and signature.return_annotation not in (None, "None"):
        assert section(text, "Returns|Yields")


@pytest.fixture(scope="module")
def example_clip(scene, tmp_path_factory):
    return write_video(tmp_path_factory.mktemp("examples") / "clip.mp4", scene, "-crf", "12", fps=24)


@pytest.mark.parametrize("name", [name for name, thing in PUBLIC.items() if ">>> " in (thing.__doc__ or "")])
def test_the_example_prints_what_it_shows(name, example_clip, model_file, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    shutil.copy(example_clip, "clip.mp4")
    shutil.copy(model_file, "scene.safetensors")
    names = {"dyntex": dyntex, "np": np, "torch": torch}
    example = doctest.DocTestParser().get_doctest(inspect.cleandoc(PUBLIC[name].__doc__), names, name, None, None)
    report = []
    runner = doctest.DocTestRunner(verbose=False, optionflags=doctest.ELLIPSIS | doctest.NORMALIZE_WHITESPACE)
    assert not runner.run(example, out=report.append).failed, "".join(report)

"""The docs' `sh` and `python` examples run, in order, and print what their comments say."""

import re
import shlex
from pathlib import Path

import pytest

import dyntex
from dyntex.cli import run
from footage import write_video

ROOT = Path(__file__).parents[2]
PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]
EXAMPLE = re.compile(r"^```(sh|python)\n(.*?)^```", re.M | re.S)
# These train models and run experiments at length. The README's examples run the same commands in the quick tests.
SLOW_PAGES = {"guide.md", "experiments.md", "commands.md"}


def pages_with_examples():
    for page in PAGES:
        if EXAMPLE.search(page.read_text()):
            yield pytest.param(page, id=page.name, marks=[pytest.mark.slow] if page.name in SLOW_PAGES else [])


@pytest.mark.parametrize("page", list(pages_with_examples()))
def test_examples(page, scene, tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    write_video(tmp_path / "clip.mp4", scene, "-crf", "12")
    names = {}
    for language, code in EXAMPLE.findall(page.read_text()):
        if language == "sh":
            for line in code.splitlines():
                assert run(shlex.split(line, comments=True)[1:]) == 0, line
        else:
            capsys.readouterr()
            exec(code, names)
            assert capsys.readouterr().out.splitlines() == re.findall(r"^# (.*)", code, re.M)


def test_links_lead_somewhere_and_every_public_name_is_documented():
    for page in PAGES:
        for link in re.findall(r"\]\(([^)#]+)", page.read_text()):
            assert (page.parent / link).exists(), link
    for name in dyntex.__all__:
        assert getattr(dyntex, name).__name__ == name and name in (ROOT / "docs" / "python-api.md").read_text()


@pytest.mark.parametrize("page", [*PAGES, ROOT / "data" / "README.md"], ids=lambda page: str(page.relative_to(ROOT)))
def test_lines_are_wrapped_at_120_characters(page):
    assert not [line for line in page.read_text().splitlines() if len(line) > 120]

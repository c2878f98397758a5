"""Checking an output changes nothing, and a write that fails leaves nothing."""

import pytest

import dyntex
from dyntex._support.files import atomic, atomic_folder, check_output


def test_a_check_makes_no_folder_and_a_write_does(tmp_path):
    target = check_output(tmp_path / "a" / "b" / "out.txt", force=False)
    assert not list(tmp_path.iterdir())
    with atomic(target) as partial:
        partial.write_text("done")
    assert target.read_text() == "done" and list(target.parent.iterdir()) == [target]


@pytest.mark.parametrize("writing", [atomic, atomic_folder])
def test_a_failed_write_takes_away_only_the_folders_that_it_made(writing, tmp_path):
    (tmp_path / "old").mkdir()
    with pytest.raises(KeyError), writing(tmp_path / "old" / "new" / "newer" / "out"):
        raise KeyError
    assert list(tmp_path.rglob("*")) == [tmp_path / "old"]


@pytest.mark.parametrize("name", ["file/folder/out.txt", "x" * 300])
def test_an_output_that_could_not_be_written_is_refused_by_the_check(name, tmp_path):
    (tmp_path / "file").write_text("in the way")
    with pytest.raises(dyntex.DyntexError, match="cannot write"):
        check_output(tmp_path / name, force=False)

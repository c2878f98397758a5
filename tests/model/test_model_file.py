"""Model files of every format open whole, and damaged ones are refused."""

import contextlib
import dataclasses
import json
import pickle
import tempfile
from pathlib import Path

import numpy as np
import pytest
import torch
from hypothesis import given, settings
from hypothesis import strategies as st
from safetensors import safe_open
from safetensors.torch import load_file, save_file

import dyntex
from dyntex._support.ranges import parse_range, parse_ranges, parse_size
from dyntex._support.tensors import checksum
from dyntex.cli.messages import model_summary
from dyntex.model.file import restoration_arrays
from dyntex.model.texture_model import open_scene
from footage import block_luma, live, noisy, octave_ratios, ripples, rms, shrunk, step_sizes, waves

RELEASED = Path(__file__).parents[1] / "models" / "format-1.safetensors"  # waves(200, 32, 32)[:150], 6 factors
FORMAT_2 = RELEASED.with_name("format-2.safetensors")  # ripples(200, 32)[:150], 6 factors
FORMAT_3 = RELEASED.with_name("format-3.safetensors")  # the same, rounded, with the region 0,0,8,4 excluded
FORMAT_4 = RELEASED.with_name("format-4.safetensors")  # the same
FORMAT_5 = RELEASED.with_name("format-5.safetensors")  # the same, stored as 7000 + 4 x, with that range of values
FROM_ARRAYS = RELEASED.with_name("format-5-from-arrays.safetensors")  # its arrays are in the test that opens it
JSON = st.recursive(
    st.none() | st.booleans() | st.integers() | st.floats() | st.text(max_size=4),
    lambda inner: st.lists(inner, max_size=3) | st.dictionaries(st.text(max_size=3), inner, max_size=2),
    max_leaves=4,
)


def parts(path=RELEASED):
    with safe_open(path, "pt") as archive:
        return json.loads(archive.metadata()["dyntex"]), load_file(path)


def load(folder, header, tensors):
    save_file(tensors, folder / "m", {"dyntex": json.dumps(header)})
    return dyntex.TextureModel.load(folder / "m")


@pytest.fixture(scope="module")
def folder(tmp_path_factory):
    return tmp_path_factory.mktemp("fuzz")


def test_a_released_file_opens_whole_and_still_restores(tmp_path):
    model, frames = dyntex.TextureModel.load(RELEASED), waves(200, 32, 32)
    assert rms(model.mean.numpy() - frames[:150].mean(0)) < 1e-3
    restorer = dyntex.Restorer(model, noise=1)
    restored = np.stack([restorer.step(y) for y in block_luma(frames[150:])]).astype(float)
    assert rms(restored - frames[150:]) < 0.7 * rms(frames[150:] - frames[:150].mean(0))
    model.save(tmp_path / "again")
    again = load_file(tmp_path / "again")
    assert all(torch.equal(array, again[name]) for name, array in parts()[1].items())


def test_format_1_restores_as_well_as_its_release_did_and_has_no_dial():
    """The frames are every 15th that the release of format 1 made of these observations."""
    model = dyntex.TextureModel.load(RELEASED)
    truth = waves(300, 32, 32)[150:]
    y = noisy(block_luma(truth))
    with np.load(RELEASED.with_name("format-1-frames.npz")) as expected:
        for name in ("natural", "kalman", "pkf", "tic"):
            frames = live(model, y, range(61, 90), filter=name, noise=None)[::15]
            errors = np.stack([frames, expected[name]]) - truth[::15]
            ours, theirs = np.delete(errors, [5, 6], 1) if name == "natural" else errors  # its gap is another draw
            assert rms(ours) < 1.02 * rms(theirs)
    assert rms(live(model, noisy(shrunk(truth, 4))) - truth) < 0.5 * rms(live(model, y) - truth)
    assert model.info()["format_version"] == 1
    dyntex.Restorer(model, realism=0)
    with pytest.raises(dyntex.DyntexError, match="train it again"):
        dyntex.Restorer(model, realism=0.5)


@pytest.mark.parametrize(
    "path", [FORMAT_2, pytest.param(FORMAT_3, marks=pytest.mark.slow), FORMAT_4, FORMAT_5], ids=["2", "3", "4", "5"]
)
def test_a_later_format_opens_whole_and_still_adds_the_scenes_detail(path, tmp_path):
    model, truth = dyntex.TextureModel.load(path), ripples(200, 32)[150:]
    y = noisy(block_luma(truth))
    least = live(model, y, filter="kalman")
    assert rms(least - truth) < 0.8 * rms(truth - model.mean.numpy())
    assert octave_ratios(least, truth)[0][0] < 0.4 < 0.8 < octave_ratios(live(model, y, realism=1), truth)[0][0] < 1.2
    model.save(tmp_path / "again")
    header, arrays = parts(tmp_path / "again")
    assert header == parts(path)[0]  # with each array's checksum
    assert arrays.keys() == parts(path)[1].keys()
    assert path != FORMAT_2 or all(torch.equal(array, arrays[name]) for name, array in parts(path)[1].items())


@pytest.mark.parametrize("path", [RELEASED, FORMAT_2, FORMAT_3], ids=["1", "2", "3"])
def test_an_earlier_format_renders_as_it_did_says_so_once_and_moves_on_in_a_gap(path):
    model = dyntex.TextureModel.load(path)
    latents = model.system().sample(5)[0][0]
    with pytest.warns(dyntex.DyntexWarning, match="train it again") as caught:
        assert all(torch.equal(model.render(latents), model.decode(latents).clamp(0, 255)) for _ in range(2))
    assert len(caught) == 1
    truth = (waves(250, 32, 32) if path == RELEASED else ripples(250, 32))[150:]
    steps = step_sizes(live(model, noisy(block_luma(truth)), range(50, 100)))
    assert 0.6 < steps[70:].mean() / steps[20:49].mean() < 1.4


def test_format_5_holds_a_range_of_values_or_a_users_arrays():
    deep, frames = dyntex.TextureModel.load(FORMAT_5), ripples(200, 32)[:20]
    assert deep.value_range == (7000, 8020) and np.array_equal(deep.read(7000 + 4 * frames.astype(np.uint16)), frames)
    own, frames = dyntex.TextureModel.load(FROM_ARRAYS), waves(2, 16, 16).astype(float)
    assert np.array_equal(own.mean, frames[0]) and np.array_equal(own.loadings.permute(3, 0, 1, 2), frames - 125)
    assert (own.A.tolist(), own.Q.tolist(), own.fps) == ([[0.5, 2], [0, 0.8]], [[0.01, 0], [0, 0.02]], 25)


def test_a_new_model_of_format_4_has_the_keys_that_its_release_expects(model_file):
    (header, arrays), (released_header, released_arrays) = parts(model_file), parts(FORMAT_4)
    assert header["format_version"] == 4 and header.keys() - released_header.keys() == {"held_out_ratio"}
    assert header["report"].keys() == released_header["report"].keys()
    assert arrays.keys() - {"loadings"} == {key for key in released_arrays if not key.startswith("loadings.")}


def test_replacing_a_field_changes_the_system_and_the_file(model, tmp_path):
    dataclasses.replace(model, A=0.5 * model.A).save(tmp_path / "damped")
    damped = dyntex.TextureModel.load(tmp_path / "damped")
    assert torch.equal(damped.system().A, 0.5 * model.A) and damped.info()["has_detail"]


def test_a_model_can_be_pickled_before_all_of_it_is_unpacked():
    model = dyntex.TextureModel.load(FORMAT_4)
    assert torch.equal(pickle.loads(pickle.dumps(model)).loadings, model.loadings)


def test_round_trip_changes_nothing(model, model_file):
    loaded = dyntex.TextureModel.load(model_file)
    assert loaded.info() == model.info() and loaded.fps == 24
    for name in ("mean", "loadings", "noise_variance", "A"):
        assert torch.equal(getattr(model, name), getattr(loaded, name))
    before, after = (restoration_arrays(open_scene(one).learned) for one in (model, loaded))
    assert before.keys() == after.keys() and all(torch.equal(before[name], after[name]) for name in before)


def test_a_newer_format_is_named(folder):
    header, tensors = parts()
    with pytest.raises(dyntex.DyntexError, match=r"newer version .*format 6"):
        load(folder, header | {"format_version": 6}, tensors)


@pytest.mark.parametrize(
    ("name", "value", "message"),
    [("A", 2.0, "not stable"), ("loadings", np.nan, "not finite"), ("noise_variance", 0, "variance 0")],
)
def test_impossible_values_are_refused_even_with_a_matching_checksum(name, value, message, folder):
    header, tensors = parts()
    tensors[name] = tensors[name].clone()
    tensors[name].view(-1)[0] = value
    header["crc32"][name] = checksum(tensors[name].numpy())
    with pytest.raises(dyntex.DyntexError, match=message):
        load(folder, header, tensors)


@settings(max_examples=150)
@given(st.floats(0, 1, exclude_max=True), st.booleans(), st.booleans(), st.integers(1, 255))
def test_damaged_bytes_never_pass_as_other_weights(place, in_header, cut, flip):
    data = bytearray(RELEASED.read_bytes())
    end = 8 + int.from_bytes(data[:8], "little")
    position = int(place * (end if in_header else len(data)))
    data[position] ^= flip
    with tempfile.TemporaryDirectory() as folder:
        (Path(folder) / "m").write_bytes(data[:position] if cut else data)
        try:
            model = dyntex.TextureModel.load(Path(folder) / "m")
        except dyntex.DyntexError as error:
            assert "\n" not in str(error)
            return
    assert not cut and position < end  # only a descriptive field can change unnoticed
    assert torch.equal(model.loadings, parts()[1]["loadings"])


@pytest.mark.parametrize("name", ["bank.texels", "loadings.fine"])
def test_a_damaged_packed_array_is_refused(name, folder):
    header, tensors = parts(FORMAT_3)
    for damaged in (tensors[name][:-50], tensors[name][:0], tensors[name] ^ (torch.arange(len(tensors[name])) == 900)):
        with pytest.raises(dyntex.DyntexError, match="damaged"):
            load(folder, header, tensors | {name: damaged.clone()})


@pytest.mark.slow
@settings(max_examples=200)
@given(data=st.data(), value=JSON, path=st.sampled_from([RELEASED, FORMAT_2, FORMAT_3, FORMAT_5, FROM_ARRAYS]))
def test_any_header_is_refused_or_usable(data, value, path, folder):
    header, tensors = parts(path)
    place = data.draw(st.sampled_from([header, header["report"], header["crc32"]]))
    place[data.draw(st.sampled_from(sorted(place)))] = value
    with contextlib.suppress(dyntex.DyntexError):
        info = load(folder, header, tensors).info()
        assert f"factors             {2 if path == FROM_ARRAYS else 6}" in model_summary(
            json.loads(json.dumps(info, allow_nan=False))
        )


@settings(max_examples=400)
@given(st.text("0123456789:,-+ x._e٣\n", max_size=12) | st.text(max_size=6))
def test_any_range_or_size_is_refused_or_means_what_python_reads(text):
    with contextlib.suppress(dyntex.DyntexError):
        for (start, stop), part in zip(parse_ranges(text), text.split(","), strict=True):
            first, last = (word.strip() for word in part.split(":"))
            assert (start, stop) == (int(first or 0), int(last) if last else None)
            assert start >= 0 and (stop is None or start < stop)
    with contextlib.suppress(dyntex.DyntexError):
        assert list(parse_size(text)) == [int(word) for word in text.lower().split("x") * 2][:2]


@given(st.integers(0, 10**9), st.integers(0, 10**9))
def test_every_forward_range_is_accepted_and_no_other(start, stop):
    if start < stop:
        assert parse_range(f"{start}:{stop}") == (start, stop)
    else:
        with pytest.raises(dyntex.DyntexError, match="empty"):
            parse_range(f"{start}:{stop}")

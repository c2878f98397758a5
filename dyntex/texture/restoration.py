"""Restoring a whole file, or raw frames between two pipes."""

import itertools
import os
from collections.abc import Callable, Iterable, Iterator
from dataclasses import dataclass
from fractions import Fraction
from pathlib import Path
from typing import IO

import numpy as np
import torch
from torch import Tensor

from .._support.devices import DeviceLike
from .._support.errors import DyntexError
from .._support.files import PathLike, check_output
from .._support.names import DEFAULT_CATCH_UP, DEFAULT_CRF, LIVE_FILTERS, PIXEL_FORMATS, RESTORE_FILTERS
from .._support.progress import bar
from .._support.ranges import Range, RangesLike, covers, extend_runs, parse_ranges
from .._support.threads import one_behind
from ..filters.named import check_filter_name, make_filter
from ..video import encode
from ..video.decode import read_into
from .estimator import flat_or_nan
from .lowres import read_lowres
from .model import ModelLike, TextureModel, model_file, open_model
from .render import BATCH, Renderer, beside_encoder
from .restorer import Restorer, strict_system


@dataclass(frozen=True)
class Restored:
    frames: int
    gaps: list[tuple[int, int]]
    noise: float  # as given, or the last estimate


def restored_pictures(
    model: TextureModel,
    observations: Iterable[Tensor | None],
    filter: str,
    noise: float | None,
    catch_up: int,
    seed: int,
) -> tuple[Restorer, Iterator[Tensor]]:
    """Pictures from any filter. One that needs a horizon first reads all of the observations."""
    live = check_filter_name(filter, RESTORE_FILTERS) in LIVE_FILTERS
    restorer = Restorer(model, filter if live else "kalman", noise=noise, catch_up=catch_up, seed=seed)
    if live:
        return restorer, map(restorer._picture, observations)
    rows = []
    for observation in observations:
        y = restorer._centred(observation)
        restorer._estimator.track(y)
        rows.append(flat_or_nan(y, model))
    y = torch.stack(rows)
    states = make_filter(filter, strict_system(model, restorer.noise), observed=~y[:, 0].isnan()).run(y, seed)
    return restorer, map(restorer._pictures.of_latents, states)


def _raw_observations(
    source: IO[bytes], model: TextureModel, pixel_format: str, missing: list[Range]
) -> Iterator[Tensor | None]:
    rows, columns = model.observation_shape
    shape = (rows, columns, 3) if pixel_format == "rgb24" else (rows, columns)
    for number in itertools.count():
        frame = np.empty(shape, "<u2" if pixel_format == "gray16le" else np.uint8)
        if (got := read_into(source, frame)) < frame.nbytes:
            if got or not number:
                raise DyntexError(
                    f"the input ended after {number} frames and {got} bytes; a {columns}x{rows} {pixel_format} "
                    f"frame, which this {model.width}x{model.height} model restores, has {frame.nbytes}"
                )
            return
        lost = covers(missing, number) or not frame.any()
        yield None if lost else torch.from_numpy(frame / np.float32(257 if frame.itemsize == 2 else 1))


def restore(
    source: PathLike | IO[bytes],
    model: ModelLike,
    output: PathLike | IO[bytes],
    *,
    filter: str = "natural",
    noise: float | None = None,
    missing: RangesLike = None,
    catch_up: int = DEFAULT_CATCH_UP,
    crf: int = DEFAULT_CRF,
    pixel_format: str = "gray",
    seed: int = 0,
    device: DeviceLike | None = None,
    force: bool = False,
) -> Restored:
    """Restore a low-resolution video to a full-size MP4 of the same length and rate. See `Restorer`.

    Either end may be a binary stream of raw frames instead: `pixel_format` in, where an all-zero frame is a
    missing one, and rgb24 out, flushed frame by frame.
    """
    gaps, crf = parse_ranges(missing), encode.check_crf(crf)
    if pixel_format not in PIXEL_FORMATS:
        raise DyntexError(f"pixel_format must be one of {', '.join(PIXEL_FORMATS)}, got {pixel_format!r}")
    if isinstance(output, str | os.PathLike):
        output = check_output(
            output, force, [source if isinstance(source, str | os.PathLike) else None, model_file(model)]
        )
    texture = open_model(model, device)
    observations: Iterable[Tensor | None]
    if isinstance(source, str | os.PathLike):
        low = read_lowres(source, texture, gaps)
        observations, fps, total = low, low.fps, len(low.index)
    else:
        check_filter_name(filter, LIVE_FILTERS)
        observations, fps, total = _raw_observations(source, texture, pixel_format, gaps), texture.fps, None
    found: list[tuple[int, int]] = []
    count = 0

    def counted() -> Iterator[Tensor | None]:
        nonlocal count
        for observation in observations:
            if observation is None:
                extend_runs(found, count)
            count += 1
            yield observation

    restorer, pictures = restored_pictures(texture, counted(), filter, noise, catch_up, seed)
    with bar("Restoring", total) as progress:
        if isinstance(output, Path):
            _write_video(restorer, pictures, output, fps, crf, progress.update)
        else:
            for picture in pictures:
                output.write(restorer._pictures.rgb(picture).cpu().numpy().tobytes())
                output.flush()
                progress.update()
    return Restored(count, found, restorer.noise)


def _write_video(
    restorer: Restorer, pictures: Iterator[Tensor], path: Path, fps: Fraction, crf: int, done: Callable[[int], object]
) -> None:
    renderer = Renderer(restorer._model)

    def finish(batch: list[Tensor]) -> None:
        x, cells = restorer._pictures.split(torch.stack(batch))
        write(renderer.frames(x, restorer._pictures.grid(cells)).cpu().numpy())
        done(len(batch))

    # One batch is rendered on a thread while the next is estimated.
    with beside_encoder(), encode.h264(path, renderer.size, fps, crf) as write, one_behind(finish) as submit:
        while batch := list(itertools.islice(pictures, BATCH // 2)):
            submit(batch)

"""A video experiment's pictures: one MP4 for each filter, the labelled comparison, and the filmstrip."""

from collections.abc import Sequence
from contextlib import ExitStack
from pathlib import Path

import numpy as np
import torch
from PIL import Image
from torch import Tensor

from .._support.cores import half_the_cores
from .._support.progress import bar
from ..texture.quantiles import QuantileTable
from ..texture.render import BATCH, renderer_for
from ..texture.texture import Texture
from ..video import colour
from ..video.reading.images import write_image
from ..video.writing import encode
from ..video.writing.panels import Panels, text_image
from . import plots
from .measure import Metrics

LABELS = {"truth": "Truth", **plots.LABELS}
_STILL_WIDTH = 208


def write_videos(
    texture: Texture,
    quantiles: QuantileTable | None,
    latents: dict[str, Tensor],
    grey: Tensor,
    observed: np.ndarray,
    metrics: Metrics,
    title: str,
    folder: Path,
) -> None:
    """`latents` starts with the truth. Each is decoded once, for its own video and for the comparison."""
    renderer = renderer_for(texture, quantiles)
    truth, *filters = latents
    # The first row holds what is given and the errors; the filters follow.
    labels = [LABELS[truth], "Observation", "Expected latent error", *(LABELS[name] for name in filters)]
    panels = Panels(labels, texture.size, title)
    places = [0, *range(3, len(labels))]
    chart = plots.error_panel(metrics, panels.panel_size)
    chart_planes = colour.planes_of(torch.from_numpy(chart.picture[None]))
    with ExitStack() as stack:

        def writer(name: str, size: tuple[int, int]) -> encode.Write:
            return stack.enter_context(encode.video(folder / f"{name}.mp4", encode.Encoding(size, texture.fps)))

        stack.enter_context(half_the_cores())  # the rest are for the encoders
        writers = [writer(name, texture.size) for name in latents]
        write_comparison = writer("comparison", panels.size)
        progress = stack.enter_context(bar(f"{metrics['experiment'].capitalize()}: rendering", len(observed)))
        for start in range(0, len(observed), BATCH):
            span = slice(start, start + BATCH)
            canvas = panels.blank(len(observed[span]))
            for path, write, place in zip(latents.values(), writers, places, strict=True):
                frames = renderer.frames(path[span]).cpu()
                write(frames.numpy())
                panels.paste(canvas, place, frames)
            panels.paste_observations(
                canvas, 1, [y if seen else None for y, seen in zip(grey[span], observed[span], strict=True)]
            )
            panels.paste(canvas, 2, chart_planes)
            chart_luma, _ = panels.views(canvas, 2)
            for luma, column in zip(chart_luma, chart.step_columns[span], strict=True):
                luma[0, chart.rows, column - 1 : column + 1] = 16
            write_comparison(canvas.numpy())
            progress.update(len(canvas))


def write_filmstrip(
    stills: dict[str, Tensor], frames: Sequence[int], observed: np.ndarray, title: str, path: Path
) -> None:
    """`stills` are uint8 RGB (frames, height, width, 3) for each row."""
    _, rows, columns, _ = stills["truth"].shape
    width = _STILL_WIDTH
    height = max(24, width * rows // columns)
    headings = [f"frame {frame}" + ("" if observed[frame] else ", no signal") for frame in frames]
    lines = [[text_image((150, 28), ""), *(text_image((width + 4, 28), text) for text in headings)]]
    for name, row in stills.items():
        small = (np.asarray(Image.fromarray(still).resize((width, height))) for still in row.cpu().numpy())
        lines.append(
            [text_image((150, height + 4), LABELS[name]), *(np.pad(s, ((2, 2), (2, 2), (0, 0))) for s in small)]
        )
    grid = np.concatenate([np.concatenate(line, 1) for line in lines])
    write_image(path, np.concatenate([text_image((grid.shape[1], 32), title), grid]))

"""A video experiment's pictures: one MP4 for each filter, the labelled comparison, and the filmstrip."""

from collections.abc import Sequence
from contextlib import ExitStack
from pathlib import Path

import numpy as np
from PIL import Image
from torch import Tensor

from .._support.progress import bar
from ..texture.model import TextureModel
from ..texture.render import BATCH, Renderer, beside_encoder
from ..video import colour, encode
from ..video.panels import Panels, planes_of, text_image
from . import plots
from .measure import Metrics

_LABELS = {"truth": "Truth", **plots.LABELS}
_STILL_WIDTH = 208


def write_videos(
    model: TextureModel,
    latents: dict[str, Tensor],
    grey: Tensor,
    observed: np.ndarray,
    metrics: Metrics,
    title: str,
    folder: Path,
) -> None:
    """`latents` starts with the truth. Each is decoded once, for its own video and for the comparison."""
    renderer, (truth, *filters) = Renderer(model), latents
    # The first row holds what is given and the errors; the filters follow.
    labels = [_LABELS[truth], "Observation", "Expected latent error", *(_LABELS[name] for name in filters)]
    panels, places = Panels(labels, renderer.size, title), [0, *range(3, len(labels))]
    chart, columns, rows = plots.error_panel(metrics, panels.panel_size)
    chart_planes = planes_of(chart[None])
    with ExitStack() as stack:
        stack.enter_context(beside_encoder())
        writers = [
            stack.enter_context(encode.h264(folder / f"{name}.mp4", renderer.size, model.fps)) for name in latents
        ]
        write_comparison = stack.enter_context(encode.h264(folder / "comparison.mp4", panels.size, model.fps))
        progress = stack.enter_context(bar(f"{metrics['experiment'].capitalize()}: rendering", len(observed)))
        for start in range(0, len(observed), BATCH):
            span = slice(start, start + BATCH)
            canvas = panels.blank(len(observed[span]))
            for path, write, place in zip(latents.values(), writers, places, strict=True):
                frames = renderer.frames(path[span]).cpu()
                write(frames.numpy())
                panels.paste(canvas, place, frames)
            panels.paste_grey(canvas, 1, grey[span], observed[span])
            panels.paste(canvas, 2, chart_planes)
            for luma, column in zip(panels.views(canvas, 2)[0], columns[span], strict=True):
                luma[0, rows, column - 1 : column + 1] = 16
            write_comparison(canvas.numpy())
            progress.update(len(canvas))


def write_filmstrip(
    model: TextureModel, latents: dict[str, Tensor], frames: Sequence[int], observed: np.ndarray, title: str, path: Path
) -> None:
    width, height = _STILL_WIDTH, max(24, _STILL_WIDTH * model.height // model.width)
    headings = [f"frame {frame}" + ("" if observed[frame] else ", no signal") for frame in frames]
    rows = [[text_image((150, 28), ""), *(text_image((width + 4, 28), text) for text in headings)]]
    for name, trajectory in latents.items():
        stills = colour.to_bytes(model.decode(trajectory[list(frames)])).cpu().numpy()
        small = (np.asarray(Image.fromarray(still).resize((width, height))) for still in stills)
        rows.append(
            [text_image((150, height + 4), _LABELS[name]), *(np.pad(s, ((2, 2), (2, 2), (0, 0))) for s in small)]
        )
    grid = np.concatenate([np.concatenate(row, 1) for row in rows])
    Image.fromarray(np.concatenate([text_image((grid.shape[1], 32), title), grid])).save(path)

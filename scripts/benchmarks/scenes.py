"""Real clips for the benchmarks: a model, and footage that it has not seen."""

import argparse
import io
import subprocess
import tempfile
import warnings
from collections.abc import Iterator
from dataclasses import dataclass
from pathlib import Path
from typing import NamedTuple

import numpy as np
import torch
from PIL import Image
from torch.nn import functional

import dyntex
from dyntex.scoring.lpips import lpips
from dyntex.texture.camera import Camera
from dyntex.texture.grids import luma
from dyntex.video.reading.clip import Clip
from harness import FFMPEG

STREAMS = {"16x grey": 16, "4x colour": 4, "half size": 2, "full size": 1}
MOST_FRAMES = 625  # of a clip, 80% of which are trained on
FRESH_FRAMES = 50
LATER_FRAMES = 90
SCORED_LATER = 30  # the last ones, by when the background has caught up


class Score(NamedTuple):
    psnr: float
    lpips: float
    false_detail: float = 0.0  # the percentage of tiles that have over twice the truth's fine detail

    def __str__(self) -> str:
        return f"{self.psnr:.2f}/{self.lpips:.3f}/{self.false_detail:.1f}"


def fine_detail(frames: torch.Tensor) -> torch.Tensor:
    """For each block, the RMS of the luma that is finer than 4 pixels."""
    grey = luma(frames.float())[:, None]
    coarse = functional.interpolate(functional.avg_pool2d(grey, 4), grey.shape[2:], mode="bicubic")
    return functional.avg_pool2d((grey - coarse).square(), 16).sqrt()


@dataclass(frozen=True)
class Case:
    path: Path
    model_file: Path
    model: dyntex.TextureModel
    frames: tuple[int, int]
    truth: torch.Tensor  # uint8 (frames, height, width, 3)
    is_later: bool

    def observed(self, noise: float = 2, scale: int = 16, colour: bool = False) -> torch.Tensor:
        camera = Camera(noise, 0, scale, colour)
        return torch.from_numpy(np.stack([camera.capture(frame) for frame in self.truth.numpy()]))

    def compressed(self, scale: int) -> torch.Tensor:
        """As a camera's own H.264 stream."""
        _, height, width, _ = self.truth.shape
        size = width // scale, height // scale
        raw = ["-f", "rawvideo", "-pix_fmt", "rgb24", "-s", f"{width}x{height}", "-r", str(self.model.fps), "-i", "-"]
        codec = ["-vf", "scale={}:{}:flags=area,format=yuv420p".format(*size), "-preset", "veryfast", "-crf", "30"]
        with tempfile.TemporaryDirectory() as scratch:
            subprocess.run(
                [*FFMPEG, *raw, *codec, f"{scratch}/low.mp4"], input=self.truth.numpy().tobytes(), check=True
            )
            return torch.from_numpy(np.concatenate(list(Clip(f"{scratch}/low.mp4").batches(size)))).float()

    def stream(self, name: str) -> torch.Tensor:
        """One of `STREAMS`."""
        scale = STREAMS[name]
        return self.compressed(scale) if scale < 4 else self.observed(2, scale, colour=scale == 4)

    def still(self) -> torch.Tensor:
        """The first frame, as a camera would serve it."""
        Image.fromarray(self.truth[0].numpy()).save(file := io.BytesIO(), "JPEG", quality=85)
        return torch.from_numpy(np.array(Image.open(file)))

    def restored(self, y: torch.Tensor, gap: range = range(0), still: bool = False, **options: object) -> torch.Tensor:
        restorer = dyntex.Restorer(self.model, **options)
        if still:
            restorer.see(self.still())
        return torch.stack([restorer.step(None if k in gap else one) for k, one in enumerate(y)])

    def score(self, video: torch.Tensor) -> Score:
        """LPIPS is that of every fifth frame, and NaN if its weights cannot be had."""
        video, truth = (frames[-SCORED_LATER * self.is_later :] for frames in (video, self.truth))
        error = np.mean([float((a.float() - b).square().mean()) for a, b in zip(video, truth, strict=True)])
        false_detail = 100 * float((fine_detail(video[::5]) > 2 * fine_detail(truth[::5]) + 0.5).float().mean())
        return Score(10 * np.log10(255**2 / error), lpips(video[::5], truth[::5]) or np.nan, false_detail)


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("clips", nargs="+", help="CLIP, or CLIP=LATER,LATER for later footage from its camera")
    parser.add_argument("--size", help="as in `dyntex train`")
    parser.add_argument("--models", type=Path, help="a folder that keeps the models between runs")


def cases(options: argparse.Namespace) -> Iterator[Case]:
    warnings.simplefilter("ignore", dyntex.DyntexWarning)
    with tempfile.TemporaryDirectory() as scratch:
        for argument in options.clips:
            name, _, laters = argument.partition("=")
            split = min(len(Clip(name).span), MOST_FRAMES) * 8 // 10
            file = Path(options.models or scratch) / f"{Path(name).stem}{options.size or ''}.safetensors"
            if not file.exists():
                dyntex.TextureModel.fit(name, frames=(0, split), size=options.size).save(file)
            model = dyntex.TextureModel.load(file)
            for path in laters.split(",") if laters else [name]:
                start, count = (0, LATER_FRAMES) if laters else (split, FRESH_FRAMES)
                frames = start, min(start + count, len(Clip(path).span))
                truth = np.concatenate(list(Clip(path, frames).batches((model.width, model.height))))
                yield Case(Path(path), file, model, frames, torch.from_numpy(truth), bool(laters))

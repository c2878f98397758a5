"""A clip over the automatic link and over ordinary low-delay codecs, byte for byte."""

import io
import math
from collections.abc import Iterable, Iterator
from dataclasses import dataclass
from fractions import Fraction
from itertools import islice, product
from typing import Any, NamedTuple

import av
import numpy as np
import torch
from torch import Tensor

from .._support.names import LITTLE_TEXTURE
from .._support.progress import bar
from ..model.scene import Scene
from ..restoration.settings import Settings
from ..scoring.lpips import lpips
from ..scoring.scores import ssim
from ..video.reading.clip import Clip
from ..video.reading.convert import Framing
from ..video.reading.intake import Intake
from ..video.reading.pipes import ContainerReader
from ..video.reading.series import Series
from ..video.timing.timestamps import on_ticks
from ..video.writing import sender
from ..video.writing.auto import best_coding
from ..video.writing.encoders import Codec

_BUDGETS = (0.5, 1, 2)  # times the bit rate that is asked for
_SCALES = (1, 2, 4)
_SAMPLED = 8  # frames, for the slow scores
_KEY_SECONDS = 10


class _Rival(NamedTuple):
    options: dict[str, str]
    qualities: tuple[int, ...]  # from the worst


_RIVALS = {
    "libsvtav1": _Rival({"preset": "8", "svtav1-params": "pred-struct=1"}, (63, 54, 44, 32)),
    "libx265": _Rival({"tune": "zerolatency", "x265-params": "log-level=none:info=0"}, (48, 41, 34, 27)),
}

Point = dict[str, Any]


@dataclass(frozen=True)
class LinkTrial:
    scene: Scene
    clip: Clip | Series
    settings: Settings
    still: Tensor | None

    def _truth(self) -> Iterator[np.ndarray]:
        for batch in self.clip.batches(self.scene.texture.size, view=self.scene.view):
            yield from batch

    def sent(self, kilobits_per_second: float) -> bytes:
        textured = self.scene.texture_share >= LITTLE_TEXTURE
        coder = best_coding(self.scene.texture.size, self.clip.fps, kilobits_per_second, textured)
        send = sender.to_pipe(stream := io.BytesIO(), coder, {})
        for tick, frame in enumerate(self._truth()):
            send(frame, tick)
        return stream.getvalue()

    def received(self, stream: bytes) -> Iterator[Tensor | None]:
        """One observation for each frame, and then gaps for ever."""
        reader = ContainerReader(Intake(io.BytesIO(stream)), "matroska", Framing(deep=True))
        for frame in on_ticks(reader, self.clip.fps):
            yield None if frame is None else torch.from_numpy(frame.pixels)
        while True:
            yield None

    def _scored(self, frames: Iterable[Tensor], stream: bytes) -> Point:
        every = max(1, len(self.clip.span) // _SAMPLED)
        errors = []
        sampled = []
        for number, (truth, frame) in enumerate(zip(map(torch.from_numpy, self._truth()), frames, strict=False)):
            errors.append(float((frame.cpu().float() - truth).square().mean()))
            if number % every == every // 2:
                sampled.append((frame.cpu(), truth))
        shown, true = map(torch.stack, zip(*sampled, strict=True))
        return {
            "kilobits_per_second": float(8 * len(stream) / 1000 / len(errors) * self.clip.fps),
            "psnr": 10 * math.log10(255**2 / max(float(np.mean(errors)), 1e-10)),
            "ssim": float(np.mean([float(ssim(a.float(), b.float())) for a, b in sampled])),
            "lpips": lpips(shown, true),
        }

    def _ours(self, kilobits_per_second: float) -> Point:
        stream = self.sent(kilobits_per_second)
        pipeline = self.scene.pipeline(self.settings)
        if self.still is not None:
            pipeline.see(self.still)

        def observations() -> Iterator[Tensor | None]:
            return islice(self.received(stream), len(self.clip.span))

        if pipeline.needs_horizon:
            pipeline.foresee(observations())
        return {"asked": kilobits_per_second} | self._scored(map(pipeline.step, observations()), stream)

    def _theirs(self, name: str, scale: int, quality: int) -> Point:
        width, height = size = self.scene.texture.size
        fps = Fraction(self.clip.fps)
        options = _RIVALS[name].options | {"crf": str(quality), "g": str(round(_KEY_SECONDS * fps))}
        codec = Codec(name, (width // scale // 2 * 2, height // scale // 2 * 2), fps, "yuv420p", options, False)
        with sender.to_container(stream := io.BytesIO(), codec, {}) as send:
            for tick, frame in enumerate(self._truth()):
                send(frame, tick)
        reader = ContainerReader(Intake(io.BytesIO(stream.getvalue())), "matroska", Framing(size, whole=True))
        return self._scored((torch.from_numpy(frame.pixels) for frame in reader), stream.getvalue())

    def compare(self, kilobits_per_second: float) -> dict[str, Any]:
        """The codecs' curves, and dyntex at half, once and twice that rate, beside the best of them."""
        scales = [scale for scale in _SCALES if scale == 1 or min(self.scene.texture.size) >= 64 * scale]
        rivals = list(product((name for name in _RIVALS if name in av.codecs_available), scales))
        curves = {}
        ours = []
        with bar("Comparing with codecs", len(rivals) + len(_BUDGETS), "curve") as progress:
            for name, scale in rivals:
                points = [self._theirs(name, scale, quality) for quality in _RIVALS[name].qualities]
                curves[f"{name.removeprefix('lib')} at 1/{scale}"] = sorted(
                    points, key=lambda p: p["kilobits_per_second"]
                )
                progress.update()
            for share in _BUDGETS:
                point = self._ours(share * kilobits_per_second)
                ours.append(point | {"codec": _best_codec(curves, point["kilobits_per_second"])})
                progress.update()
        return {"dyntex": ours, "codecs": curves}


def _best_codec(curves: dict[str, list[Point]], rate: float) -> Point:
    """By LPIPS, or without it by SSIM. If none gets down to that rate, the one that comes nearest may overspend."""
    rate = max(rate, min(points[0]["kilobits_per_second"] for points in curves.values()))
    able: list[Point] = []
    for name, points in curves.items():
        rates = np.log([point["kilobits_per_second"] for point in points])
        if rates[0] <= np.log(rate):
            scores = {key: [point[key] for point in points] for key in ("psnr", "ssim", "lpips")}
            between = {
                key: None if None in row else float(np.interp(np.log(rate), rates, row)) for key, row in scores.items()
            }
            able.append({"name": name, "kilobits_per_second": rate, **between})
    return min(able, key=lambda point: -point["ssim"] if point["lpips"] is None else point["lpips"])

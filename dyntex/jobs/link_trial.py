"""Send a clip over dyntex's automatic link and over ordinary low-delay codecs, and compare them at equal bit rates.

Each codec is run at several qualities and sizes, which gives a rate-distortion curve for each size. dyntex is run at
three bit rates, and each of its results is set beside the best of those curves at the same number of bytes.

The *automatic link* is what `degrade(scale="auto")` sends: AV1 at a frame size that adapts to the bit budget. The
receiver *restores* that stream to full frames with the model of the scene, which is a `Scene`. A *channel* gives what
the receiver gets of each true frame. A *tick* is one frame period. A *point* is one run's bit rate and scores.
"""

import io
from collections.abc import Callable, Iterable, Iterator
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
from ..scoring.lpips import LpipsNetwork
from ..scoring.scores import psnr, ssim
from ..video.reading.convert import Framing
from ..video.reading.intake import Intake
from ..video.reading.pipes import ContainerReader
from ..video.reading.series import AnyClip
from ..video.timing.live_clock import on_ticks
from ..video.writing import sender
from ..video.writing.auto import best_coding
from ..video.writing.encoders import Codec
from .trial import Channel, Restoration, true_batches

_RATE_FACTORS = (0.5, 1, 2)  # dyntex is run at these multiples of the bit rate that is asked for.
# The codecs also run on frames that are this many times smaller, which is their best choice at very low rates.
_CODEC_SCALES = (1, 2, 4)
_SMALLEST_CODEC_SIDE = 64  # SVT-AV1 refuses frames with a shorter side.
# SSIM and LPIPS are means over about this many frames. There are up to 27 videos to score (2 codecs x 3 sizes x 4
# qualities, and dyntex's 3), and more frames would make scoring the slowest step. With fewer, the choice of the best
# codec would depend on single frames.
_SAMPLED_FRAMES = 8
# The codecs send a key frame this often. A shorter time would handicap them, and a longer one is unusual on a link.
_KEY_FRAME_SECONDS = 10


class _RivalCodec(NamedTuple):
    """An encoder's options for low delay, and the constant rate factors at which it is run, from the worst."""

    options: dict[str, str]
    rate_factors: tuple[int, ...]


# `pred-struct=1` and `zerolatency` select low delay, in which no frame waits for a later one. Preset 8 is one of
# SVT-AV1's faster ones. A higher constant rate factor (CRF) gives fewer bits and a worse picture.
_RIVAL_CODECS = {
    "libsvtav1": _RivalCodec({"preset": "8", "svtav1-params": "pred-struct=1"}, (63, 54, 44, 32)),
    "libx265": _RivalCodec({"tune": "zerolatency", "x265-params": "log-level=none:info=0"}, (48, 41, 34, 27)),
}

# A point of a rate-distortion curve has the keys "kilobits_per_second", "psnr", "ssim" and "lpips".
RatePoint = dict[str, Any]


@dataclass(frozen=True)
class LinkTrial:
    """The comparison on the selected frames of one clip.

    Attributes:
        scene: The model.
        clip: The true frames.
        fps: Their frame rate.
        settings: The settings of dyntex's restoration.
        still: A snapshot that the restoration sees first, or None.
        lpips: The network that measures LPIPS. Without it, "lpips" is None in every point.
    """

    scene: Scene
    clip: AnyClip
    fps: Fraction
    settings: Settings
    still: Tensor | None
    lpips: LpipsNetwork | None

    def channel(self, kilobits_per_second: float) -> Channel:
        """Encode the clip for dyntex's link, and return the channel that decodes that stream again."""
        stream = self._encode_for_link(kilobits_per_second)

        def start() -> Callable[[np.ndarray], Tensor | None]:
            observations = self._decode_link(stream)
            return lambda frame: next(observations)

        return start

    def compare(self, kilobits_per_second: float) -> dict[str, Any]:
        """Run the codecs and dyntex, and return their points.

        The key "codecs" holds each curve by a name such as "x265 at 1/2". The key "dyntex" holds three points, at half,
        once and twice the given rate. Each has the best codec's point at the same rate under its key "codec".
        """
        shorter_side = min(self.scene.texture.size)
        scales = [scale for scale in _CODEC_SCALES if scale == 1 or shorter_side >= _SMALLEST_CODEC_SIDE * scale]
        rivals = list(product((name for name in _RIVAL_CODECS if name in av.codecs_available), scales))
        curves = {}
        ours = []
        with bar("Comparing with codecs", len(rivals) + len(_RATE_FACTORS), "curve") as progress:
            for name, scale in rivals:
                points = [self._codec_point(name, scale, factor) for factor in _RIVAL_CODECS[name].rate_factors]
                points.sort(key=lambda point: point["kilobits_per_second"])
                curves[f"{name.removeprefix('lib')} at 1/{scale}"] = points
                progress.update()
            for factor in _RATE_FACTORS:
                point = self._dyntex_point(factor * kilobits_per_second)
                ours.append(point | {"codec": _best_codec(curves, point["kilobits_per_second"])})
                progress.update()
        return {"dyntex": ours, "codecs": curves}

    def _true_frames(self) -> Iterator[np.ndarray]:
        for batch in true_batches(self.clip, self.scene):
            yield from batch

    def _encode_for_link(self, kilobits_per_second: float) -> bytes:
        """Return the Matroska stream that `degrade(scale="auto")` would send."""
        # If enough of the picture is a dynamic texture, such as water, AV1 needs more bits for each pixel.
        textured = self.scene.texture_share >= LITTLE_TEXTURE
        coding = best_coding(self.scene.texture.size, self.fps, kilobits_per_second, textured)
        send = sender.to_pipe(stream := io.BytesIO(), coding, {})
        for tick, frame in enumerate(self._true_frames()):
            send(frame, tick)
        return stream.getvalue()

    def _decode_link(self, stream: bytes) -> Iterator[Tensor | None]:
        """Yield an observation for each frame, or None where the sender skipped one, and then None for ever."""
        reader = ContainerReader(Intake(io.BytesIO(stream)), "matroska", Framing(deep=True))
        for frame in on_ticks(reader, self.fps):
            yield None if frame is None else torch.from_numpy(frame.pixels).float()
        while True:
            yield None

    def _dyntex_point(self, kilobits_per_second: float) -> RatePoint:
        """Send, restore and score the clip at the bit rate that is "asked" for. The stream may miss it a little."""
        stream = self._encode_for_link(kilobits_per_second)

        def observations() -> Iterator[Tensor | None]:
            return islice(self._decode_link(stream), len(self.clip.span))

        restoration = Restoration(self.scene, self.settings, self.fps, self.still)
        restoration.plan(observations)
        return {"asked": kilobits_per_second} | self._point(map(restoration.pipeline.step, observations()), stream)

    def _codec_point(self, name: str, scale: int, rate_factor: int) -> RatePoint:
        """Encode the clip `scale` times smaller with one codec, decode it at full size, and score it."""
        width, height = size = self.scene.texture.size
        options = _RIVAL_CODECS[name].options | {
            "crf": str(rate_factor),
            "g": str(round(_KEY_FRAME_SECONDS * self.fps)),
        }
        even_size = width // scale // 2 * 2, height // scale // 2 * 2
        codec = Codec(name, even_size, self.fps, "yuv420p", options, False)
        with sender.to_container(stream := io.BytesIO(), codec, {}) as send:
            for tick, frame in enumerate(self._true_frames()):
                send(frame, tick)
        reader = ContainerReader(Intake(io.BytesIO(stream.getvalue())), "matroska", Framing(size, whole=True))
        return self._point((torch.from_numpy(frame.pixels) for frame in reader), stream.getvalue())

    def _point(self, frames: Iterable[Tensor], stream: bytes) -> RatePoint:
        """Score the frames that came out of a stream, and measure the stream's bit rate."""
        stride = max(1, len(self.clip.span) // _SAMPLED_FRAMES)
        errors, similarities, distances = [], [], []
        for number, (true_pixels, pixels) in enumerate(zip(self._true_frames(), frames, strict=False)):
            frame, truth = pixels.cpu().float(), torch.from_numpy(true_pixels).float()
            errors.append(float((frame - truth).square().mean()))
            if number % stride == stride // 2:
                similarities.append(float(ssim(frame, truth)))
                if self.lpips is not None:
                    distances.append(self.lpips.distance(self.lpips.features(frame), self.lpips.features(truth)))
        kilobits = 8 * len(stream) / 1000
        return {
            "kilobits_per_second": float(kilobits / len(errors) * self.fps),
            "psnr": psnr(float(np.mean(errors))),
            "ssim": float(np.mean(similarities)),
            "lpips": float(np.mean(distances)) if distances else None,
        }


def _best_codec(curves: dict[str, list[RatePoint]], rate: float) -> RatePoint:
    """Interpolate each curve at a bit rate, linearly in its logarithm, and return the best by LPIPS or else by SSIM.

    A curve that does not get down to the rate is passed over. If none does, the lowest rate of any is used instead.

    Above a curve's highest rate, its scores are those of its last point.
    """
    rate = max(rate, min(points[0]["kilobits_per_second"] for points in curves.values()))
    candidates: list[RatePoint] = []
    for name, points in curves.items():
        log_rates = np.log([point["kilobits_per_second"] for point in points])
        if log_rates[0] <= np.log(rate):
            candidate: RatePoint = {"name": name, "kilobits_per_second": rate}
            for score in ("psnr", "ssim", "lpips"):
                values = [point[score] for point in points]
                candidate[score] = None if None in values else float(np.interp(np.log(rate), log_rates, values))
            candidates.append(candidate)
    return min(candidates, key=lambda point: -point["ssim"] if point["lpips"] is None else point["lpips"])

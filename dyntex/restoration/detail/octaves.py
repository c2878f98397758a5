"""The stage that keeps sampled detail only in the octaves that the picture lacks, and the function that adds it.

An *octave* is the detail that halving an image's size takes away. Sampled detail has four, from the finest, at level 0
of the pyramid, to that between 1/8 and 1/16 resolution, at level 3. The *stream*, which is the small video being
restored, shows the coarser ones itself, unless a codec has smoothed them. Energies are local mean squares of luma at
1/16 resolution, in grey levels squared. The *picture* is the restored frame before any sampled detail is added.

Other terms:

- *Sampled detail* is random fine texture, copied from training, that is added to the estimate to make it look real.
- The *realism* is the user's setting for the strength of sampled detail, from 0 to 1.
- A *gap* is a run of frames without an observation, whose pictures are *concealed*, that is, invented.
- The *noise presence* is 1 for a stream that has kept its sensor's noise, and 0 for one that a codec has smoothed.
"""

from dataclasses import dataclass

import torch
from torch import Tensor

from ...texture.grids import luma
from ...texture.resampling import box_blur, downsample, resize_bilinear
from ..ops import garrote, moving_average, ramp
from ..pyramid import Picture, Pyramid
from ..state import DetailOctave, FrameState
from ..stream import StreamFormat, luma_of


@dataclass(frozen=True)
class OctaveSelectionConfig:
    """The switch and the constants of `OctaveSelection`. When it is off, every octave is added in full."""

    enabled: bool = True
    # A picture that has this share of the sampled detail's energy lacks nothing. Near 1, chance differences add detail
    # to a faithful stream. If it is lower, a compressed stream stays too smooth.
    sufficient_share: float = 0.75
    # Energies and the evidence of smoothing are averaged over time at this rate. At a higher rate the detail pulses
    # with the codec's key frames, and at a lower one it follows a change of bit rate late.
    rate: float = 0.25
    # The finest octave's deficit, less a coarser one's, goes over this range as the evidence that a codec has smoothed
    # the stream goes from 0 to 1. A lower range adds detail to a lossless stream, and a higher one overlooks mild
    # compression.
    smoothing_ramp: tuple[float, float] = (0.06, 0.22)
    # That coarser octave is this many levels up. A nearer one is smoothed too, and a further one has too few samples.
    comparison_levels: int = 2
    # In a gap, an octave that the stream showed is scaled by realism to this power. It should stay about as strong as
    # it was, so with a higher power the picture goes soft when a gap starts.
    gap_exponent: float = 0.3


class OctaveSelection:
    """Keep the octaves that are finer than the stream, and of the others only the energy that the picture lacks.

    An octave that the stream shows is multiplied by sqrt(deficit), where deficit = max(0, 1 - the picture's energy /
    (a share of the detail's energy)). If the stream shows all of the octave, that is further multiplied by the
    evidence, from 0 to 1, that a codec has smoothed the stream. The stage reads `state.picture` and `observation`, and
    updates `detail`.
    """

    def __init__(self, pyramid: Pyramid, config: OctaveSelectionConfig) -> None:
        self._pyramid = pyramid
        self._config = config
        self._format = StreamFormat(pyramid.shapes[Pyramid.COARSEST], colour=False)  # A gap keeps the last one.
        self._energies: dict[int, Tensor] = {}  # For each level, these are the picture's and the detail's.
        self._smoothing: Tensor | None = None

    def step(self, state: FrameState) -> FrameState:
        """Select the detail of any frame, observed or concealed."""
        config, shapes, observation = self._config, self._pyramid.shapes, state.observation
        if observation is not None:
            self._format = observation.grid.format
        # The stream shows an octave, wholly or in part, if the stream is larger than the next coarser level.
        shown_levels = [level for level in range(Pyramid.COARSEST) if not self._format.fits_in(shapes[level + 1])]
        if state.detail is None or not shown_levels or not config.enabled:
            return state

        picture = state.picture
        coarser = self._pyramid.split(luma(picture.quarter, 0)[None], Pyramid.QUARTER, Pyramid.COARSEST)
        own = [picture.full_octave, picture.half_octave, *coarser]
        deficits, mean_deficits = zip(
            *(self._deficit(level, luma_of(own[level]), state.detail[level].luma) for level in shown_levels),
            strict=True,
        )
        if observation is None:
            # An invented picture is as smooth as if a codec had taken its detail, so all of the deficit is made up.
            smoothing = torch.ones_like(mean_deficits[0])
        else:
            # A scene that is calmer than in training lacks every octave alike, whereas a codec takes the finest first.
            # A stream that still has its sensor's noise has not been smoothed.
            baseline = mean_deficits[: 1 + config.comparison_levels][-1] if len(shown_levels) > 1 else 0
            smoothing = ramp(mean_deficits[0] - baseline, *config.smoothing_ramp) * (1 - observation.noise_presence)
        self._smoothing = moving_average(self._smoothing, smoothing, config.rate)

        detail = state.detail[: shown_levels[0]]
        for level, deficit in zip(shown_levels, deficits, strict=True):
            # An octave that the stream shows only in part lacks energy whether or not there was a codec.
            is_wholly_shown = StreamFormat(shapes[level], colour=False).fits_in(self._format.shape)
            gain = deficit.sqrt() * self._smoothing if is_wholly_shown else deficit.sqrt()
            octave = state.detail[level].luma * resize_bilinear(gain, shapes[level])
            detail.append(DetailOctave(octave, config.gap_exponent if observation is None else 1))
        return state.updated(detail=detail)

    def _deficit(self, level: int, of_picture: Tensor, of_detail: Tensor) -> tuple[Tensor, Tensor]:
        """Return a map of an octave's deficit, from 0 to 1, and its mean weighted by the detail's amplitude."""
        squares = torch.stack([of_picture, of_detail]).square_()
        present = box_blur(downsample(squares, self._pyramid.shapes[Pyramid.COARSEST]), 2) + 1e-3
        self._energies[level] = moving_average(self._energies.get(level), present, self._config.rate)
        picture_energy, detail_energy = self._energies[level]
        deficit = garrote(self._config.sufficient_share * detail_energy, picture_energy)
        return deficit, (deficit * detail_energy.sqrt()).sum() / detail_energy.sqrt().sum()


def add_detail(picture: Picture, detail: list[DetailOctave], realism: float, tint: Tensor, pyramid: Pyramid) -> Picture:
    """Add each octave of luma detail, times realism to its exponent, to a picture.

    `tint` (3, 1, 1) is the RGB that goes with one grey level of detail. The finest octave stays grey, since 4:2:0 video
    holds no colour that fine.
    """
    full, half, *coarser = detail
    quarter = pyramid.merge([realism**octave.exponent * octave.luma for octave in coarser], Pyramid.QUARTER)
    return Picture(
        picture.full_octave.add(full.luma, alpha=realism**full.exponent),
        picture.half_octave.addcmul(tint, half.luma, value=realism**half.exponent),
        picture.quarter.addcmul(tint, quarter),
    )

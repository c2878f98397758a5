"""Sampling a frame's detail: blend the texels that the tiles follow, and scale them to the envelope."""

from dataclasses import dataclass

from torch import Tensor

from ...texture import resampling
from ...texture.texture import Texture
from ..learned import Bank
from ..network import Weights, laid_out
from . import bank as texel
from . import cues
from .blend import Blender
from .liveliness import Liveliness, Unexplained
from .tracks import Follower

_LATE_POWER = 4.0  # so that at the default realism there is little coarse detail yet
_MIDDLE_MAKE_UP = 0.09  # what back-projection takes from a residual's cells, given back at realism 1


@dataclass(frozen=True)
class Detail:
    """One frame's sampled luma at full strength."""

    luma: Tensor  # (height, width)
    middle: Tensor  # (cell rows, cell columns): the means of `luma`
    enlarge: resampling.Resampler

    def at(self, realism: float) -> Tensor:
        """Coarse detail costs much error for little realism, so it comes in last."""
        late = realism**_LATE_POWER
        coarse = resampling.smooth(self.middle)
        cells = late * _MIDDLE_MAKE_UP * self.middle + (late - realism) * coarse
        return self.enlarge(cells).add_(self.luma, alpha=realism)


class Sampler:
    def __init__(self, texture: Texture, bank: Bank, envelope: Weights, seed: int) -> None:
        self._shape = texture.shape
        self._bank = bank
        self._envelope = laid_out(envelope)
        self._enlarge = resampling.bicubic(texture.cell_shape, texture.shape, texture.device)
        self._shrink = resampling.area(texture.shape, texture.cell_shape, texture.device)
        self._reader = cues.CueReader(texture.mean_cells)
        self._calm_envelope = cues.Calm(bank.fade_frames, cues.SLOW_FOR_ENVELOPE)
        self._calm_texels = cues.Calm(bank.fade_frames, cues.SLOW_FOR_TEXELS)
        self._liveliness = Liveliness()
        self._follower = Follower(bank, seed)
        self._blend = Blender(bank)
        self._guide: Tensor | None = None

    def next_texels(self) -> Tensor | None:
        """They follow from the last frame's picture, and so can be made beside this frame's. None before the first."""
        if self._guide is None:
            return None
        self._follower.match(self._guide)
        self._follower.advance()
        return self._texels()

    def _texels(self) -> Tensor:
        return texel.refitted(self._calm_texels.push(self._blend(self._follower)), self._shape)

    def sample(self, texels: Tensor | None, cells: Tensor, unexplained: Unexplained | None, gain: Tensor) -> Detail:
        """The frame's detail. `cells` is what moves in its least-error picture; `gain` is a map on them."""
        seen = self._reader.read(cells)
        usual = cues.Usual(self._bank.usual_envelope, self._bank.usual_departure)
        expected = cues.log_variance(self._envelope, seen.activity[None], seen.departure[None], usual)
        envelope = self._calm_envelope.push(expected)
        self._guide = cues.guides(seen.look[None], envelope)[0]
        if texels is None:
            self._follower.match(self._guide)
            texels = self._texels()

        if unexplained is not None:
            self._liveliness.push(unexplained, envelope)
        variance = envelope.exp() * self._liveliness.gain(self._bank.usual_liveliness)
        strength = cues.doubled(variance.sqrt() * self._bank.make_up / texel.STEPS_PER_DEVIATION)[0, 0] * gain
        luma = self._enlarge(strength).mul_(texels)
        return Detail(luma, self._shrink(luma), self._enlarge)

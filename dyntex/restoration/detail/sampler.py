"""Sampling a frame's detail: blend the texels that the tiles follow, and scale them to the envelope."""

from torch import Tensor

from ...texture import resampling
from ...texture.texture import Texture
from ..network import Weights, laid_out
from ..parameters import DetailParameters
from . import bank as texel
from . import cues
from .blend import Blender
from .tracks import Follower


class Sampler:
    def __init__(self, texture: Texture, bank: DetailParameters, envelope: Weights, seed: int) -> None:
        self._shape = texture.shape
        self._bank = bank
        self._envelope = laid_out(envelope)
        self._enlarge = resampling.bicubic(texture.quarter_shape, texture.shape, texture.device)
        self._reader = cues.CueReader(texture.quarter_mean)
        self._calm_envelope = cues.Calm(bank.crossfade_frames, cues.SLOW_FOR_ENVELOPE)
        self._calm_texels = cues.Calm(bank.crossfade_frames, cues.SLOW_FOR_TEXELS)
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

    def variance(self, cells: Tensor) -> Tensor:
        """That of the detail which goes with a picture, at half the resolution of `cells`, its moving part."""
        seen = self._reader.read(cells)
        usual = cues.Usual(self._bank.median_log_variance, self._bank.median_foreground_energy)
        expected = cues.log_variance(self._envelope, seen.activity[None], seen.departure[None], usual)
        envelope = self._calm_envelope.push(expected)
        self._guide = cues.guides(seen.look[None], envelope)[0]
        return envelope[0, 0].exp()

    def sample(self, texels: Tensor | None, variance: Tensor) -> Tensor:
        """The frame's detail, as luma (height, width)."""
        if texels is None:
            assert self._guide is not None
            self._follower.match(self._guide)
            texels = self._texels()
        strength = variance.sqrt() * self._bank.compensation_gain / texel.STEPS_PER_DEVIATION
        return self._enlarge(cues.doubled(strength[None, None])[0, 0]).mul_(texels)

"""Adding detail without changing what the camera would see."""

from torch import Tensor

from ...texture import resampling
from ...texture.texture import Texture
from ..stream import StreamFormat

_PROJECTIONS = 2  # clipping undoes a little of the first


class Agreement:
    def __init__(self, texture: Texture, format: StreamFormat) -> None:
        self.format = format
        self._shrink = resampling.area(texture.shape, format.shape, texture.device)
        self._enlarge = resampling.consistent(format.shape, texture.shape, texture.device)

    def add(self, planes: Tensor, detail: Tensor) -> Tensor:
        """The sum (3, height, width), less what a stream of this format would show of `detail`. That is used up."""
        detailed = detail.add_(planes)
        wanted = self._shown(planes)
        for _ in range(_PROJECTIONS):
            detailed.add_(self._enlarge(wanted - self._shown(detailed.clamp_(0, 255))))
        return detailed.clamp_(0, 255)

    def _shown(self, planes: Tensor) -> Tensor:
        return self.format.channels_of(self._shrink(planes))

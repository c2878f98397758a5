"""A coarse test of whether an image shows the model's scene. It screens stills and squeezed streams.

A *squeezed* stream is a video that shows the camera's whole view at another aspect ratio. A *still* is a full-size
snapshot of the scene that the user supplies.
"""

from torch import Tensor

from ...texture.grids import luma
from ...texture.resampling import resize_bilinear
from ...texture.similarity import shows_same_scene
from ...texture.texture import Texture
from ..parameters import LearnedParameters


class SceneMatcher:
    """Correlates the high-pass of an image with that of the mean frame, giving little weight to the places that move.

    Attributes:
        residual_variance: A map at quarter resolution of the variance of the moving luma that the model cannot predict.
            It is the out-of-fold figure if the model has one, and otherwise that of the training frames.
    """

    def __init__(self, texture: Texture, learned: LearnedParameters) -> None:
        self._texture = texture
        variance = luma(texture.noise_variance) if learned.detail is None else learned.detail.median_log_variance.exp()
        self.residual_variance = resize_bilinear(variance, texture.quarter_shape)

    def shows_scene(self, image: Tensor) -> bool:
        """Return whether a luma image (rows, columns) of any size shows the model's scene."""
        mean = luma(self._texture.quarter_mean, 0)
        return shows_same_scene(mean, image.to(self._texture.device), self.residual_variance)

"""How frames are observed, y = D(frame) + noise, and the linear system that this gives for a texture model.

D is the camera of `camera.py` at some scale, or a user's own degradation. It must be affine, because then a frame
mean + W x is observed as y = C x + offset, with offset = D(mean) and column j of C equal to D(W_j) - D(0).

The texture model is frame = mean + W x + noise. W holds the *loadings*, one frame for each factor, and x holds the
factors' values, the *latents*. The *camera* averages luma or RGB over squares of pixels, by default 16x16. m is the
number of values in one observation.

A *degradation* is a user's function that takes the camera's place, such as a blur or a mask. A *system* is the
state-space model that a Kalman filter is given.
"""

import math
from collections.abc import Callable

import numpy as np
import torch
from torch import Tensor
from torch.nn import functional

from .._support.devices import require_memory
from .._support.errors import DyntexError, whole_number
from .._support.names import BLOCK
from .._support.tensors import ArrayLike, as_real
from .camera import Shape, add_noise, measure, stream_shape
from .limits import MAX_SIDE
from .texture import Texture

Degradation = Callable[[Tensor], ArrayLike]

_CPU = torch.device("cpu")
_WHITE = 255.0
# Frames are degraded in batches of about this many values. Larger batches need more memory, and smaller ones more
# calls.
_BATCH_VALUES = 2**23
# A degradation passes a check if its error is below this share of its largest output. Round-off in float32 reaches
# about 1e-6 in a long filter, so a smaller tolerance would refuse good functions. A larger one would let rounding pass.
_TOLERANCE = 3e-5
# A degradation must repeat its result this many times. Fewer calls could miss a random flip that is applied only
# rarely.
_REPEATS = 32
# The bytes that building a system needs for each entry of C: the entry in float32 and float64, and a copy of each.
_BYTES_PER_ENTRY = 24
# Redundancy is estimated from this many frames of noise, and counts only beyond this margin. With fewer frames or a
# smaller margin, the estimate's own scatter would give a mask or a plain downsampling some redundancy.
_NOISE_PROBES = 32
_REDUNDANCY_MARGIN = 2


class ObservationModel:
    """The function D from frames to noiseless observations.

    Args:
        frame_shape: The frames' (height, width).
        scale: The side of the square of pixels that one observed value averages.
        colour: Whether to observe RGB instead of luma.
        degradation: An affine function of float32 frames (N, 3, height, width) in grey levels, which takes the place
            of `scale` and `colour`. It is checked here. An exception that it raises passes unchanged.
        device: Where the frames are that `degradation` receives, and where results are returned.

    Attributes:
        shape: The shape of one observation before it is flattened. The camera gives (rows, columns), or
            (rows, columns, 3) in colour. A degradation gives whatever it returns for each frame.
        size: The number of values in one observation, m.
    """

    def __init__(
        self,
        frame_shape: Shape,
        scale: int = BLOCK,
        colour: bool = False,
        degradation: Degradation | None = None,
        device: torch.device = _CPU,
    ) -> None:
        self.scale = whole_number("scale", scale, 1, MAX_SIDE)
        self.colour = bool(colour)
        self.degradation = degradation
        self._frame_shape = frame_shape
        self._device = device
        self._batch = max(1, _BATCH_VALUES // (3 * math.prod(frame_shape)))
        if degradation is None:
            self.shape: tuple[int, ...] = stream_shape(frame_shape, self.scale) + ((3,) if colour else ())
        elif not callable(degradation):
            raise DyntexError(
                f"degradation must be a function of frames (N, 3, height, width), got {type(degradation).__name__}"
            )
        elif self.scale != BLOCK or colour:
            raise DyntexError(
                f"a degradation is the whole observation, so it cannot be combined with scale={scale} and "
                f"colour={colour}; downsample inside it, for example with torch.nn.functional.avg_pool2d"
            )
        else:
            self.shape = _check_degradation(degradation, frame_shape, device)
        self.size = math.prod(self.shape)

    def measure(self, frames: Tensor) -> Tensor:
        """Return the noiseless observations, float32 (N, m), of RGB frames (N, height, width, 3)."""
        measured = torch.empty(len(frames), self.size, dtype=torch.float32, device=self._device)
        for start in range(0, len(frames), self._batch):
            batch = slice(start, start + self._batch)
            measured[batch] = self._measure_batch(frames[batch].detach()).flatten(1).to(self._device)
        return measured

    def _measure_batch(self, frames: Tensor) -> Tensor:
        if self.degradation is not None:
            return _degrade(self.degradation, frames.permute(0, 3, 1, 2).to(self._device), self.shape)
        shape = stream_shape(self._frame_shape, self.scale)
        return torch.from_numpy(
            np.stack([measure(frame.float().numpy(), shape, self.colour) for frame in frames.cpu()])
        )

    def observe(self, frames: Tensor, noise: float, random: np.random.Generator) -> Tensor:
        """Return `measure(frames)` plus white noise, as `Camera` would add it from the same random generator."""
        return torch.from_numpy(add_noise(self.measure(frames).cpu().numpy(), noise, random)).to(self._device)

    def matrices(self, texture: Texture) -> tuple[Tensor, Tensor]:
        """Return C (m, factors) and the offset (m,), for which a frame of the model is observed as C x + offset."""
        offset = self.measure(texture.mean[None])[0]
        if self.degradation is None and self.scale == BLOCK and not self.colour:
            return texture.C, offset  # This needs no full-resolution loadings, which are large and slow to unpack.
        job = f"a system with {self.size} observations and {texture.factors} factors"
        require_memory(
            _BYTES_PER_ENTRY * self.size * texture.factors, job, "observe fewer values, or use fewer factors"
        )
        of_black = self.measure(torch.zeros_like(texture.mean[None]))
        rows = []
        for loadings in texture.loadings.dense.permute(3, 0, 1, 2).split(self._batch):
            # Each factor is scaled to the range of a frame, or a faint one would be lost in the round-off of D(0).
            images = loadings.to(torch.float32, memory_format=torch.contiguous_format)
            peaks = images.flatten(1).abs().amax(1, keepdim=True)
            gains = torch.where(peaks > 0, _WHITE / peaks, torch.ones_like(peaks))
            rows.append((self.measure(images * gains[..., None, None]) - of_black) / gains.to(self._device))
        return torch.cat(rows).T, offset

    def redundancy(self, C: Tensor) -> float:
        """Return about how many observed values repeat the same pixels, as the values of a blurred frame do.

        It is 1 for the camera and for masks. For z = D(white noise) - D(0) and a column c of the observation matrix C,
        the estimate is the variance of c' z, over the variance that it would have if the values of z were independent.

        That ratio is summed over the columns, each scaled to length 1, and divided by `_REDUNDANCY_MARGIN`. The result
        is at least 1. Calibration multiplies the variance that it adds to R by it, since repeated values share their
        error.
        """
        if self.degradation is None:
            return 1.0
        generator = torch.Generator().manual_seed(0)
        frame = 1, *self._frame_shape, 3
        of_black = self.measure(torch.zeros(frame, dtype=torch.float32))
        columns = functional.normalize(C, dim=0)
        weights = columns.square().sum(1)
        actual = if_independent = 0.0
        for _ in range(_NOISE_PROBES):
            z = (self.measure(_WHITE * torch.randn(frame, generator=generator, dtype=torch.float32)) - of_black)[0]
            actual += float((z @ columns).square().sum())
            if_independent += float(z.square() @ weights)
        return max(1.0, actual / if_independent / _REDUNDANCY_MARGIN) if if_independent else 1.0


def _degrade(degradation: Degradation, frames: Tensor, shape: tuple[int, ...] | None = None) -> Tensor:
    """Apply a user's function to a copy of frames (N, 3, height, width), and check that it returns (N, *shape)."""
    result = degradation(frames.to(torch.float32, memory_format=torch.contiguous_format, copy=True))
    if not isinstance(result, Tensor | np.ndarray):
        raise DyntexError(f"degradation must return a tensor or an array, but it returned {type(result).__name__}")
    values = as_real("the degradation's result", result).detach().to(torch.float32, copy=True)
    if values.shape[:1] != frames.shape[:1] or not values.numel():
        raise DyntexError(
            f"degradation must return some values for each frame, as (N, ...), but for frames of shape "
            f"{tuple(frames.shape)} it returned the shape {tuple(values.shape)}"
        )
    values = values[:, None] if values.ndim == 1 else values
    if shape is not None and values.shape[1:] != shape:
        raise DyntexError(
            f"degradation must return the same shape for every frame, but it gave {shape} and {tuple(values.shape[1:])}"
        )
    if not values.isfinite().all():
        raise DyntexError(
            "degradation must be affine, but it returned values that are not finite; to hide pixels, multiply them by 0"
        )
    return values


def _check_degradation(degradation: Degradation, frame_shape: Shape, device: torch.device) -> tuple[int, ...]:
    """Refuse a function that is random, mixes frames or is not affine, and return the shape of its result for a frame.

    An affine D satisfies D((1 - t) a + t b) = (1 - t) D(a) + t D(b) for every t. The test frames a and b are noise of
    different brightness, so they still differ after any averaging. Some t lie outside 0 to 1, which takes the mixture
    beyond black and white, as frames of a Gaussian model go too.
    """
    noise = torch.rand(2, 1, 3, *frame_shape, generator=torch.Generator().manual_seed(0), dtype=torch.float32)
    # The 0.3 here and the values of t below are arbitrary. One t lies between 0 and 1, and one on each side.
    dark, bright = (0.3 * _WHITE * noise[0]).to(device), (_WHITE * noise[1]).to(device)
    of_bright = _degrade(degradation, bright)
    shape = tuple(of_bright.shape[1:])
    of_dark = _degrade(degradation, dark, shape)

    def error_against(expected: Tensor, frames: Tensor) -> float:
        """Return the largest error of D(frames), or 0 if that is only round-off."""
        error = float((_degrade(degradation, frames, shape) - expected).abs().max())
        return error if error > _TOLERANCE * float(torch.cat([expected, of_dark, of_bright]).abs().max()) else 0.0

    for _ in range(_REPEATS):
        if error := error_against(of_bright, bright):
            raise DyntexError(
                f"degradation must be a fixed affine function, but it is random: its results for the same frame differ "
                f"by {error:.3g}. Draw any mask or kernel once, outside it, and give the noise level as noise="
            )
    for t in (0.43, -1.3, 3.1):
        if error := error_against(of_dark.lerp(of_bright, t), dark.lerp(bright, t)):
            raise DyntexError(
                f"degradation must be affine, as blur, masks and resizing are, but its result for a weighted sum of "
                f"two frames is off by {error:.3g}. Clipping, rounding, gamma and compression are not affine"
            )
    if error := error_against(torch.cat([of_dark, of_bright]), torch.cat([dark, bright])):
        raise DyntexError(
            f"degradation must be the same affine function for each frame, but a frame's result changes by {error:.3g} "
            "with the batch that it is in"
        )
    return shape

"""The options of training, and the checks that a clip can give the model which they ask for.

A model has *factors*, each of which has a frame of *loadings* and, in each training frame, a weight called its
*latent*. Large loadings are *quantised* to save memory. A *block* is 16x16 pixels.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from fractions import Fraction

import torch

from .._support.devices import require_memory
from .._support.errors import DyntexError, check_seed, warn, whole_number
from .._support.names import BLOCK
from .._support.ranges import SizeLike, check_fps, parse_size
from ..video.reading.series import AnyClip
from . import limits
from .footage import batch_frames
from .grids import QUARTER_SCALE
from .regions import Region
from .summary import SAMPLED_VALUES

# These are the size of the model in Freirich et al. (2023).
DEFAULT_FACTORS = 128
DEFAULT_SIDE = 512

# The peak memory of training is estimated from these figures, in bytes. Estimates that are too low would let a job be
# killed part of the way through, and ones that are too high would refuse a job that fits. A value is one colour of a
# pixel.
_BASE_BYTES = 1.0e9  # for Python, torch and the frames that are kept
_BYTES_PER_DENSE_LOADING = 6.5  # for its sum in float32, and its copy in float16
_BYTES_PER_QUANTISED_LOADING = 2.5
_BYTES_PER_BATCHED_VALUE = 8  # for the batches that are being decoded, converted and regressed
_BYTES_PER_VALUE = 300  # for the quantile table's frames, and for what restoration learns
_BYTES_PER_LATENT = 100  # for the copies of one factor of one frame
_SKLEARN_BYTES_PER_VALUE = 40  # in each frame, since scikit-learn holds several copies of the clip in float64


@dataclass(frozen=True)
class TrainingOptions:
    """The arguments of `TextureModel.fit` that shape the texture model. They are described there."""

    size: SizeLike = None
    factors: int | None = None
    solver: str = "fast"
    fps: float | Fraction | None = None
    seed: int = 0
    full_precision: bool = False
    default_factors: int = DEFAULT_FACTORS  # It applies if `factors` is None, as far as the clip supports it.
    exclude: Sequence[Region] = ()  # in the clip's pixels

    def __post_init__(self) -> None:
        """Refuse what is wrong whatever the clip is, before a clip that can be read only once is used up."""
        if self.solver not in ("fast", "sklearn"):
            raise DyntexError(f"solver must be 'fast' or 'sklearn', got {self.solver!r}")
        if self.factors is not None:
            whole_number("factors", self.factors, 1, limits.MAX_FACTORS)
        if self.fps is not None:
            check_fps(self.fps)
        if self.size is not None and not _is_full(self.size):
            limits.check_size(*parse_size(self.size))
        check_seed(self.seed)

    def frame_size(self, clip: AnyClip) -> tuple[int, int]:
        """Return the model's (width, height). By default it is the largest square of whole blocks, up to 512 pixels."""
        if self.size is None:
            side = min(DEFAULT_SIDE, min(clip.source_size) // BLOCK * BLOCK)
            if not side:
                width, height = clip.source_size
                raise DyntexError(f"{clip.name} is {width}x{height}, smaller than one {BLOCK} pixel block")
            return side, side
        size = clip.source_size if _is_full(self.size) else parse_size(self.size)
        if size != clip.source_size:
            limits.check_whole_blocks(*size)
        limits.check_size(*size)
        return size

    def supported_factors(self, wanted: int, most: int, reason: str) -> int:
        """Lower the `wanted` number of factors to `most`, with a warning. If the user chose it, raise an error."""
        if wanted > most and self.factors is not None:
            raise DyntexError(f"{reason}, too few for {wanted} factors; ask for at most {most}, or use a longer clip")
        if wanted > most:
            warn(f"{reason}, too few for {wanted} factors; using {most}")
        return min(wanted, most)

    def check_frame_count(self, count: int, name: str) -> None:
        """Refuse a clip that is too short or too long, or too short for the number of factors that the user chose."""
        if count < limits.MIN_FRAMES:
            still = " (a still picture)" if count == 1 else ""
            raise DyntexError(
                f"{name} gives too few frames: {count}{still}; training needs {limits.MIN_FRAMES} or more"
            )
        if count > limits.MAX_FRAMES:
            raise DyntexError(
                f"{name} has {count} frames, past the limit of {limits.MAX_FRAMES}; choose some with --frames"
            )
        if self.factors is not None:
            self.supported_factors(self.factors, count - 1, f"{name} has only {count} frames")

    def check_memory(self, count: int, values: int, factors: int, quantise: bool, device: torch.device) -> None:
        """Refuse a job of `count` frames, with `values` values each, that would not fit in the free memory."""
        per_loading = _BYTES_PER_QUANTISED_LOADING if quantise else _BYTES_PER_DENSE_LOADING
        per_value = per_loading * factors + _BYTES_PER_BATCHED_VALUE * batch_frames(values) + _BYTES_PER_VALUE
        fixed = _BASE_BYTES + values * per_value
        per_frame = SAMPLED_VALUES + values / QUARTER_SCALE**2 + _BYTES_PER_LATENT * factors
        if self.solver == "sklearn":
            per_frame += _SKLEARN_BYTES_PER_VALUE * values
        job = f"training on {count} frames at this size"
        advice = "lower --size, --factors or --frames"
        require_memory(fixed + count * per_frame, job, advice)
        if device.type == "cuda":
            require_memory(fixed + count * SAMPLED_VALUES, job, advice, device)


def _is_full(size: SizeLike) -> bool:
    return isinstance(size, str) and size.strip().lower() == "full"

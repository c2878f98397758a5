"""LPIPS (Zhang et al., 2018) with AlexNet, by torchmetrics, if the `lpips` extra is installed. Lower is better.

torchvision fetches AlexNet's weights on first use, into the folder that `TORCH_HOME` names.
"""

from functools import cache
from importlib.util import find_spec
from pickle import UnpicklingError

from torch import Tensor, nn

from .._support.errors import warn

_SMALLEST_SIDE = 64  # AlexNet's last layers need a few places


@cache
def _metric() -> nn.Module | None:
    if not all(map(find_spec, ("torchmetrics", "torchvision"))):
        return None
    from torchmetrics.image.lpip import LearnedPerceptualImagePatchSimilarity

    try:
        return LearnedPerceptualImagePatchSimilarity("alex", normalize=True)
    except OSError as error:
        warn(f"LPIPS is left out: AlexNet's weights are not under TORCH_HOME, and could not be fetched ({error})")
    except UnpicklingError:
        warn(
            "LPIPS is left out: this PyTorch does not load the old file format of torchmetrics' own weights; "
            "upgrade torchmetrics, or if you trust that package, set TORCH_FORCE_NO_WEIGHTS_ONLY_LOAD=1"
        )
    return None


def lpips(frames: Tensor, truth: Tensor) -> float | None:
    """The mean over RGB frames (count, height, width, 3). None without the extra, or for a tiny picture."""
    if min(frames.shape[1:3]) < _SMALLEST_SIDE or (metric := _metric()) is None:
        return None
    shown, true = (video.cpu().permute(0, 3, 1, 2).split(1) for video in (frames, truth))
    total = sum(float(metric(ours / 255, theirs / 255)) for ours, theirs in zip(shown, true, strict=True))
    return total / len(frames)

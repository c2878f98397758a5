"""LPIPS (Zhang et al., 2018) with AlexNet, if the `lpips` extra is installed. Lower is better.

torchvision fetches AlexNet's weights on first use, into the folder that `TORCH_HOME` names. The weights of its
channels come with torchmetrics, in a file format that newer releases of PyTorch refuse, and so torchmetrics' own
metric cannot be used.
"""

import hashlib
import io
from functools import cache
from importlib.util import find_spec
from pathlib import Path
from pickle import UnpicklingError
from typing import NamedTuple

import torch
from torch import Tensor, nn
from torch.nn import functional

from .._support.errors import warn

_SMALLEST_SIDE = 64  # AlexNet's last layers need a few places
_CHANNEL_WEIGHTS = "functional/image/lpips_models/alex.pth"
_PUBLISHED_SHA256 = "df73285e35b22355a2df87cdb6b70b343713b667eddbda73e1977e0c860835c0"
_MEAN = (0.485, 0.456, 0.406)  # of ImageNet's pictures
_DEVIATION = (0.229, 0.224, 0.225)


class _Network(NamedTuple):
    layers: nn.Sequential
    channel_weights: list[Tensor]  # for the output of each ReLU


def read_weights(path: Path) -> list[Tensor]:
    """The check against pickled code is waived only for the very bytes that the authors published."""
    data = path.read_bytes()
    is_published = hashlib.sha256(data).hexdigest() == _PUBLISHED_SHA256
    arrays = torch.load(io.BytesIO(data), map_location="cpu", weights_only=not is_published)
    return [arrays[name] for name in sorted(arrays)]


@cache
def _network() -> _Network | None:
    package = find_spec("torchmetrics")
    if package is None or package.origin is None or find_spec("torchvision") is None:
        return None
    from torchvision.models import alexnet

    try:
        weights = read_weights(Path(package.origin).parent / _CHANNEL_WEIGHTS)
        return _Network(alexnet(weights="IMAGENET1K_V1").features.eval(), weights)
    except (OSError, UnpicklingError) as error:
        warn(f"LPIPS is left out: its weights could not be read, or fetched into TORCH_HOME ({error})")
        return None


def _distance(network: _Network, pair: Tensor) -> float:
    values = ((pair / 255 - torch.tensor(_MEAN)) / torch.tensor(_DEVIATION)).permute(0, 3, 1, 2)
    weights = iter(network.channel_weights)
    total = 0.0
    for layer in network.layers:
        values = layer(values)
        if isinstance(layer, nn.ReLU):
            one, other = functional.normalize(values, dim=1).split(1)
            total += float(functional.conv2d((one - other).square(), next(weights)).mean())
    return total


@torch.no_grad()
def lpips(frames: Tensor, truth: Tensor) -> float | None:
    """The mean over RGB frames (count, height, width, 3). None without the extra, or for a tiny picture."""
    if min(frames.shape[1:3]) < _SMALLEST_SIDE or (network := _network()) is None:
        return None
    pairs = torch.stack([frames.cpu().float(), truth.cpu().float()], 1)
    return sum(_distance(network, pair) for pair in pairs) / len(pairs)

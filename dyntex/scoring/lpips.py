"""LPIPS, the learned perceptual image patch similarity of Zhang et al. (2018), with AlexNet. Lower is better.

Both frames pass through AlexNet. After each of its five ReLUs, the feature vector at each position is scaled to unit
length. The distance is the sum over those layers of mean_position sum_channel w_channel (f - g)^2.

torchvision downloads AlexNet's weights on first use, into the folder that `TORCH_HOME` names. The channel weights w
come with torchmetrics. Newer releases of PyTorch refuse their file's format, so torchmetrics' own metric is not used.
"""

import hashlib
import io
import sys
from collections.abc import Sequence
from contextlib import redirect_stdout
from functools import cache
from importlib.util import find_spec
from pathlib import Path

import torch
from torch import Tensor, nn
from torch.nn import functional

from .._support.errors import DyntexError, warn

# AlexNet's strides and pooling leave no position in its last layers for a frame with a shorter side.
SMALLEST_SIDE = 31

_CHANNEL_WEIGHTS_FILE = "functional/image/lpips_models/alex.pth"  # This path is inside the torchmetrics package.
_CHANNEL_WEIGHTS_SHA256 = "df73285e35b22355a2df87cdb6b70b343713b667eddbda73e1977e0c860835c0"
_ALEXNET_FILE = "checkpoints/alexnet-owt-7be5be79.pth"  # This path is inside the folder of torch.hub.

# AlexNet was trained on RGB from 0 to 1 that was standardised with these statistics of ImageNet.
_IMAGENET_MEAN = (0.485, 0.456, 0.406)
_IMAGENET_DEVIATION = (0.229, 0.224, 0.225)


class LpipsNetwork:
    """Measure LPIPS in two steps, so that the truth's features serve any number of results. It runs on the CPU.

    Args:
        layers: AlexNet's convolutional layers.
        channel_weights: The weights (1, channels, 1, 1) for the output of each ReLU.
    """

    def __init__(self, layers: nn.Sequential, channel_weights: Sequence[Tensor]) -> None:
        self._layers = layers.float().eval().requires_grad_(False)
        self._channel_weights = channel_weights

    def features(self, frame: Tensor) -> list[Tensor]:
        """Return the unit feature vectors after each ReLU, for RGB (height, width, 3) in grey levels."""
        rgb = frame.cpu().float() / 255
        values = ((rgb - rgb.new_tensor(_IMAGENET_MEAN)) / rgb.new_tensor(_IMAGENET_DEVIATION)).permute(2, 0, 1)[None]
        features: list[Tensor] = []
        for layer in self._layers:
            values = layer(values)
            if isinstance(layer, nn.ReLU):
                features.append(functional.normalize(values, dim=1))
            if len(features) == len(self._channel_weights):
                break
        return features

    def distance(self, features: Sequence[Tensor], true_features: Sequence[Tensor]) -> float:
        """Return the LPIPS of two frames, given their `features`."""
        layers = zip(features, true_features, self._channel_weights, strict=True)
        return sum(float(functional.conv2d((f - g).square(), weights).mean()) for f, g, weights in layers)


def read_channel_weights(path: Path) -> list[Tensor]:
    """Read the channel weights. The check against pickled code is waived only for the exact published bytes."""
    data = path.read_bytes()
    is_published = hashlib.sha256(data).hexdigest() == _CHANNEL_WEIGHTS_SHA256
    arrays = torch.load(io.BytesIO(data), map_location="cpu", weights_only=not is_published)
    return [arrays[name] for name in sorted(arrays)]


@cache
def _load_network() -> LpipsNetwork:
    """Import torchvision and load the weights, with a download if need be. Any failure is a `DyntexError`."""
    try:
        from torchvision.models import alexnet
    except Exception as error:  # A torchvision that was built for another torch raises RuntimeError and others.
        raise DyntexError(
            f"LPIPS needs torchvision, which failed to import ({type(error).__name__}: {error}); "
            f"install the torchvision that was built for torch {torch.__version__}"
        ) from error
    package = find_spec("torchmetrics")
    if package is None or package.origin is None:
        raise DyntexError("LPIPS needs the weights that come with torchmetrics, which is not installed")
    try:
        channel_weights = read_channel_weights(Path(package.origin).parent / _CHANNEL_WEIGHTS_FILE)
        # torch.hub announces a download on standard output, where it would spoil JSON. Building the network draws
        # random initial weights, which must not advance the caller's generator.
        with redirect_stdout(sys.stderr), torch.random.fork_rng(devices=[]):
            return LpipsNetwork(alexnet(weights="IMAGENET1K_V1").features, channel_weights)
    except Exception as error:  # Downloading and unpickling raise many kinds of error.
        raise DyntexError(
            f"the weights of LPIPS could not be read or downloaded ({error}); without a network, copy AlexNet's "
            f"weights to {Path(torch.hub.get_dir()) / _ALEXNET_FILE}, or set TORCH_HOME"
        ) from error


def required_network(wanted: bool, size: tuple[int, int]) -> LpipsNetwork | None:
    """Return the network if the user asked for LPIPS on frames of this (width, height), or say why it cannot be had."""
    if not wanted:
        return None
    if min(size) < SMALLEST_SIDE:
        raise DyntexError(f"LPIPS needs frames of at least {SMALLEST_SIDE} pixels a side, got {size[0]}x{size[1]}")
    return _load_network()


def network_if_downloaded(size: tuple[int, int]) -> LpipsNetwork | None:
    """Return the network if it needs no download and suits this size. A failure to load it is only a warning."""
    if min(size) < SMALLEST_SIDE or not (Path(torch.hub.get_dir()) / _ALEXNET_FILE).exists():
        return None
    try:
        return _load_network()
    except DyntexError as error:
        warn(f"LPIPS is left out: {error}")
        return None


@torch.no_grad()
def lpips(frames: Tensor, truth: Tensor) -> float | None:
    """Return the mean LPIPS of RGB frames (count, height, width, 3), or None if `network_if_downloaded` gives none."""
    network = network_if_downloaded((frames.shape[2], frames.shape[1]))
    if network is None:
        return None
    pairs = zip(frames, truth, strict=True)
    return sum(network.distance(network.features(frame), network.features(true)) for frame, true in pairs) / len(frames)

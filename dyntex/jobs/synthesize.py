"""`synthesize`, which makes new video from a model alone."""

from collections.abc import Iterator

import torch
from torch import Tensor

from .._support.cores import half_the_cores
from .._support.devices import DeviceLike
from .._support.errors import DyntexError, check_seed, one_of, real_number, whole_number
from .._support.files import PathLike
from .._support.names import DEFAULT_CRF, RENDERINGS, SYNTHESIS_REALISM
from .._support.progress import bar
from .._support.settings import guard_settings_no_grad
from ..model.scene import Scene
from ..model.synthesis import details_along
from ..model.texture_model import ModelLike, model_file, open_scene
from ..texture.grids import luma
from ..texture.quantiles import QuantileTable
from ..texture.render import BATCH, renderer_for
from ..texture.trajectory import Trajectory
from ..video.writing import encode

# Frames with sampled detail are rendered this many at a time. Each holds a full-size float image of detail, so a larger
# batch takes more memory, and a smaller one reads the loadings more often.
_BATCH_WITH_DETAIL = 16


@guard_settings_no_grad
def synthesize(
    model: ModelLike,
    output: PathLike,
    *,
    steps: int = 300,
    loop: bool = False,
    crf: int = DEFAULT_CRF,
    seed: int = 0,
    device: DeviceLike | None = None,
    force: bool = False,
    render: str = "natural",
    realism: float | None = None,
) -> None:
    """Write a new video of the model's scene, in constant memory.

    The latent states are sampled from the model's dynamics, x[k] = A x[k-1] + w[k] with w[k] ~ N(0, Q), and each state
    is rendered as a frame.

    Args:
        model: A `TextureModel`, or the path of its file.
        output: The video file to write.
        steps: The number of frames.
        loop: Whether to condition the states on returning to their start, so that the last frame leads to the first.
        crf: The encoder's constant rate factor, from 0 to 51. A lower one gives a better and larger file.
        seed: The seed of the sampled states and detail.
        device: Where to compute. By default that is the model's device, or the best one if `model` is a path.
        force: Whether to replace an existing output.
        render: "natural" keeps each pixel to the colours that it had in training. "linear" is the paper's affine map.
        realism: How much of the moving detail that the factors lack is added, from 0 to 1. The default is 0.85 for the
            natural rendering, and 0 for the linear one.

    Example:
        >>> dyntex.synthesize("scene.safetensors", "loop.mp4", steps=24, loop=True)
    """
    steps = whole_number("steps", steps, 1, 10**8)
    seed = check_seed(seed)
    crf = encode.check_crf(crf)
    one_of("render", render, RENDERINGS)
    realism = None if realism is None else real_number("realism", realism, 0, 1)
    target = encode.check_video_output(output, force, [model_file(model)])
    scene = open_scene(model, device)
    texture = scene.texture
    quantiles = scene.quantiles_for(render)
    gain = _detail_gain(scene, quantiles, realism)
    path = Trajectory(texture, steps, seed, loop)
    details = details_along(texture, scene.learned, path, seed) if gain and scene.learned else None
    renderer = renderer_for(texture, quantiles)
    with (
        half_the_cores(),  # The other half is for the encoder.
        encode.video(target, encode.Encoding(texture.size, texture.fps, crf)) as write,
        bar("Synthesizing", steps) as progress,
    ):
        for latents in _in_batches(path, BATCH if details is None else _BATCH_WITH_DETAIL):
            detail = None if details is None else torch.stack([next(details) for _ in latents]).mul_(gain)
            write(renderer.frames(latents, detail).cpu().numpy())
            progress.update(len(latents))


def _in_batches(path: Trajectory, length: int) -> Iterator[Tensor]:
    """Yield the states in order, as tensors (frames, factors) of at most `length` frames."""
    return (part for batch in path for part in batch.split(length))


def _detail_gain(scene: Scene, quantiles: QuantileTable | None, realism: float | None) -> float:
    """Return the factor by which sampled detail is multiplied before it is added to a frame.

    The model's stored detail is what the factors miss on unseen frames. That is more than they miss of the training
    frames, whose statistics a synthetic video should have, so it is scaled down. The natural rendering has a gain that
    was fitted in training. For the linear rendering the gain is realism * min(1, sqrt(v_training / v_unseen)), where
    each v is the mean variance of the luma that the factors miss.
    """
    if quantiles is not None and (realism is None or scene.learned is not None):
        return quantiles.detail_gain * (SYNTHESIS_REALISM if realism is None else realism)
    if not realism:
        return 0
    if scene.learned is None or scene.learned.detail is None:
        raise DyntexError("this model holds no detail to add; for realism above 0, train it again, without --no-detail")
    variance_ratio = luma(scene.texture.noise_variance).mean() / scene.learned.detail.median_log_variance.exp().mean()
    return realism * min(1.0, float(variance_ratio.sqrt()))

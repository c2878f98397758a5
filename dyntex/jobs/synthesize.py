"""`synthesize`, which makes new video from a model alone.

The model is a linear dynamical system. Its latent state x holds one number for each factor, and the loadings are the
image that each factor adds to the mean frame. The linear rendering of a state is mean + loadings x. The natural
rendering also maps each pixel through a table of the quantiles that the pixel had in training. Detail is the fine,
moving luma that the factors cannot represent. It is sampled from patches that were stored in training, and added.
"""

from collections.abc import Iterable, Iterator

import torch
from torch import Tensor

from .._support.cores import half_the_cores
from .._support.devices import DeviceLike
from .._support.errors import DyntexError, check_seed, one_of, real_number, whole_number
from .._support.files import PathLike
from .._support.names import DEFAULT_CRF, RENDERINGS, SYNTHESIS_REALISM
from .._support.progress import bar
from .._support.settings import guard_settings_no_grad
from .._support.tensors import ArrayLike
from ..model.scene import Scene
from ..model.synthesis import details_along, details_of
from ..model.texture_model import ModelLike, model_file, open_scene
from ..texture.grids import luma
from ..texture.quantiles import QuantileTable
from ..texture.render import BATCH, renderer_for, rgb_frames
from ..texture.trajectory import Trajectory
from ..video.colour import to_bytes
from ..video.reading.series import paths_in
from ..video.writing import encode
from ..video.writing.output import check_target, open_output
from .latents import GivenLatents

_DEFAULT_STEPS = 300
_MAX_STEPS = 10**8  # This is over a month of video, so a larger number is taken for a mistake.
# Frames that need a full-size float image each, for sampled detail or for RGB, are rendered this many at a time. A
# larger batch takes more memory, and a smaller one reads the loadings more often.
_FLOAT_BATCH = 16


@guard_settings_no_grad
def synthesize(
    model: ModelLike,
    output: PathLike,
    *,
    steps: int | None = None,
    loop: bool = False,
    crf: int = DEFAULT_CRF,
    seed: int = 0,
    device: DeviceLike | None = None,
    force: bool = False,
    render: str = "natural",
    realism: float | None = None,
    latents: PathLike | ArrayLike | None = None,
    sequence: int | None = None,
) -> None:
    """Write a new video of the model's scene, in constant memory.

    The latent states are sampled from the model's dynamics, x[k] = A x[k-1] + w[k] with w[k] ~ N(0, Q), and each state
    is rendered as a frame. Given `latents`, such as a filter's estimates, those are rendered instead.

    Args:
        model: A `TextureModel`, or the path of its file.
        output: A video file, a `.npy` file for uint8 (frames, height, width, 3), or a folder for PNGs if the name ends
            in a slash.
        steps: The number of frames. The default is 300, or all the steps of each sequence in `latents`.
        loop: Whether to condition the states on returning to their start, so that the last frame leads to the first.
        crf: The encoder's constant rate factor, from 0 to 51. A lower one gives a better and larger file.
        seed: The seed of the sampled states and detail.
        device: Where to compute. By default that is the model's device, or the best one if `model` is a path.
        force: Whether to replace an existing output.
        render: "natural" keeps each pixel to the colours that it had in training. "linear" is the affine map of
            Freirich et al. (2023).
        realism: How much of the moving detail that the factors lack is added, from 0 to 1. The default is 0.85 for the
            natural rendering, and 0 for the linear one and for given `latents`.
        latents: The states to render, (steps, factors) or (batch, steps, factors), as an array, a tensor, or a `.npy`
            or CSV file such as `filter_file` writes. The sequences of a batch follow one another in the video.
        sequence: The number of the one sequence of `latents` to render, counted from 0.

    Example:
        >>> dyntex.synthesize("scene.safetensors", "loop.mp4", steps=24, loop=True)
        >>> dyntex.synthesize("scene.safetensors", "mean.npy", latents=np.zeros((5, 12)))
        >>> np.load("mean.npy").shape
        (5, 64, 96, 3)
    """
    steps = None if steps is None else whole_number("steps", steps, 1, _MAX_STEPS)
    seed = check_seed(seed)
    crf = encode.check_crf(crf)
    one_of("render", render, RENDERINGS)
    realism = None if realism is None else real_number("realism", realism, 0, 1)
    if latents is None and sequence is not None:
        raise DyntexError("--sequence chooses among the sequences of --latents, which was not given")
    if latents is not None and loop:
        raise DyntexError("--loop shapes the sampled states, so it cannot be used with --latents")
    target = check_target(output, force, [model_file(model), *paths_in(latents)])
    scene = open_scene(model, device)
    texture = scene.texture
    states: Trajectory | GivenLatents
    if latents is None:
        states = Trajectory(texture, steps or _DEFAULT_STEPS, seed, loop)
    else:
        states = GivenLatents(latents, texture.factors, steps, sequence)
        realism = realism or 0  # Unasked detail would add motion that the states do not have.
    quantiles = scene.quantiles_for(render)
    gain = _detail_gain(scene, quantiles, realism)
    details = _sampled_details(scene, states, seed) if gain else None
    # An encoder takes 4:2:0 planes, which are rendered directly, at half the cost of RGB.
    to_frames = renderer_for(texture, quantiles).frames if target.is_encoded else rgb_frames(texture, quantiles)
    with (
        half_the_cores(),  # The other half is for the encoder.
        open_output(target, encode.Encoding(texture.size, texture.fps, crf)) as out,
        bar("Synthesizing", states.steps) as progress,
    ):
        for batch in _in_batches(states, BATCH if target.is_encoded and details is None else _FLOAT_BATCH):
            detail = None if details is None else torch.stack([next(details) for _ in batch]).mul_(gain)
            frames = to_frames(batch, detail)
            out.write(frames if target.is_encoded else to_bytes(frames))
            progress.update(len(batch))


def _sampled_details(scene: Scene, states: Trajectory | GivenLatents, seed: int) -> Iterator[Tensor] | None:
    """Return an image of sampled luma detail, (height, width), for each state. Return None if the model has none."""
    if scene.learned is None:
        return None
    if isinstance(states, Trajectory):
        return details_along(scene.texture, scene.learned, states, seed)
    return details_of(scene.texture, scene.learned, (state for batch in states for state in batch), seed)


def _in_batches(states: Iterable[Tensor], length: int) -> Iterator[Tensor]:
    """Yield the states in order, as tensors (frames, factors) of at most `length` frames."""
    return (part for batch in states for part in batch.split(length))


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

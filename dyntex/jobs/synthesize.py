"""New video from a model alone."""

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
from ..texture.camera import luma
from ..texture.palette import Palette
from ..texture.render import BATCH, renderer_for
from ..texture.trajectory import Trajectory
from ..video.writing import encode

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
    """Write `steps` new frames as a video, in constant memory. With `loop`, the last leads on to the first.

    `render` is "natural", in the scene's own colours, or "linear", the paper's. `realism`, from 0 to 1, adds the moving
    detail that the factors lack. By default it is 0.85 for the natural rendering, and 0 for the linear one.
    """
    steps = whole_number("steps", steps, 1, 10**8)
    seed = check_seed(seed)
    crf = encode.check_crf(crf)
    one_of("render", render, RENDERINGS)
    realism = None if realism is None else real_number("realism", realism, 0, 1)
    target = encode.check_video_output(output, force, [model_file(model)])
    scene = open_scene(model, device)
    texture = scene.texture
    palette = scene.palette_for(render)
    gain = _detail_gain(scene, palette, realism)
    path = Trajectory(texture, steps, seed, loop)
    details = details_along(texture, scene.learned, path, seed) if gain and scene.learned else None
    renderer = renderer_for(texture, palette)
    with (
        half_the_cores(),  # the rest are for the encoder
        encode.video(target, encode.Encoding(texture.size, texture.fps, crf)) as write,
        bar("Synthesizing", steps) as progress,
    ):
        for latents in _in_batches(path, BATCH if details is None else _BATCH_WITH_DETAIL):
            detail = None if details is None else torch.stack([next(details) for _ in latents]).mul_(gain)
            write(renderer.frames(latents, detail).cpu().numpy())
            progress.update(len(latents))


def _in_batches(path: Trajectory, length: int) -> Iterator[Tensor]:
    return (part for batch in path for part in batch.split(length))


def _detail_gain(scene: Scene, palette: Palette | None, realism: float | None) -> float:
    """Stored detail is what the factors miss on unseen frames, which is more than they miss of their own samples."""
    if palette is not None and (realism is None or scene.learned is not None):
        return palette.detail_gain * (SYNTHESIS_REALISM if realism is None else realism)
    if not realism:
        return 0
    if scene.learned is None or scene.learned.bank is None:
        raise DyntexError("this model holds no detail to add; for realism above 0, train it again, without --no-detail")
    missed = luma(scene.texture.noise_variance).mean() / scene.learned.bank.usual_envelope.exp().mean()
    return realism * min(1.0, float(missed.sqrt()))

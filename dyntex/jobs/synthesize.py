"""New video from a model alone."""

from .._support.devices import DeviceLike
from .._support.errors import check_seed, whole_number
from .._support.files import PathLike
from .._support.names import DEFAULT_CRF
from .._support.settings import isolated_job
from ..model.texture_model import ModelLike, model_file, open_scene
from ..texture.render import Renderer
from ..texture.trajectory import Trajectory
from ..video.writing import encode


@isolated_job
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
) -> None:
    """Write `steps` new frames as a video, in constant memory. With `loop`, the last leads on to the first."""
    steps = whole_number("steps", steps, 1, 10**8)
    seed = check_seed(seed)
    crf = encode.check_crf(crf)
    target = encode.check_video_output(output, force, [model_file(model)])
    texture = open_scene(model, device).texture
    Renderer(texture).write(Trajectory(texture, steps, seed, loop), steps, target, crf, "Synthesizing")

"""`video_experiment`: check the arguments of the paper's two video experiments, and run one on samples or on a clip."""

from collections.abc import Callable
from functools import partial

from torch import Tensor

from .._support.devices import DeviceLike
from .._support.errors import DyntexError, check_seed, one_of, real_number, whole_number
from .._support.files import PathLike
from .._support.names import BLOCK, DEFAULT_NOISE, RENDERINGS, VIDEO_BATCH, VIDEO_FILTERS
from .._support.ranges import RangesLike
from .._support.settings import guard_settings_no_grad
from ..jobs.trial import open_held_out
from ..model.texture_model import ModelLike, model_file, open_scene
from ..scoring.excerpts import FilmstripLike
from ..scoring.own_code import call_own_code, describe_callable, runs_own_code
from ..scoring.results import ComparisonResults
from ..scoring.side_by_side import Presentation, check_folder, draft_folder
from ..texture.observation import ObservationModel
from ..video.reading.folders import files_of
from ..video.reading.series import ClipLike, paths_in
from . import on_clip, on_samples
from .contenders import FiltersLike, contenders_of
from .measure import array_files
from .video_setup import DEFAULT_STEPS, FEWEST_STEPS, VideoSetup, parse_missing

# The noise's standard deviation must lie in this range of grey levels. Without any noise R would be singular.
_NOISE_LIMITS = (0.01, 255)


@runs_own_code
@guard_settings_no_grad
def video_experiment(
    name: str,
    model: ModelLike,
    output: PathLike | None = None,
    *,
    filters: FiltersLike = VIDEO_FILTERS,
    noise: float = DEFAULT_NOISE,
    batch: int = VIDEO_BATCH,
    seed: int = 0,
    device: DeviceLike | None = None,
    force: bool = False,
    render: str = "natural",
    clip: ClipLike | None = None,
    steps: int | None = None,
    missing: RangesLike = None,
    scale: int = BLOCK,
    colour: bool = False,
    degradation: Callable[[Tensor], Tensor] | None = None,
    lpips: bool = False,
    video: bool = True,
    video_format: str = "mp4",
    filmstrip: FilmstripLike = None,
    slice_at: str | None = None,
    save_arrays: bool = False,
) -> ComparisonResults:
    """Run one of the paper's two video experiments, with dyntex's filters or your own.

    The truth is sampled from the model, and the filters see a small, noisy copy of it. Their error and their perceptual
    distance are measured on the latents, over a batch of trajectories, and the videos show the first trajectory.

    Args:
        name: "prediction", in which the signal stops half way, or "generation", in which it starts half way.
        model: A `TextureModel` or its file.
        output: The folder for the videos, the figures, the tables and metrics.json. With None, nothing is written.
        filters: Names of dyntex's filters, in a list or between commas, or a dict from labels to such names or to
            factories. A factory is called as `factory(system, steps, observed)`, where `observed` is a boolean tensor
            (steps,). It returns an object whose `run(y, seed)` maps y (batch, steps, m), which is NaN at the missing
            steps, to latents (batch, steps, factors). dyntex's filter classes are such factories.
        noise: The standard deviation of the sensor's noise, in grey levels.
        batch: The number of trajectories for the statistics. It is not used with a `clip`.
        seed: The seed of the truth, of the noise and of the filters.
        device: Where to compute. By default a model stays where it is, and a file goes to the best device.
        force: Whether to replace existing files.
        render: "natural" for the scene's own colours, or "linear" for the paper's affine map. It changes whatever is
            measured on pixels: all scores with a `clip`, and otherwise only those of `lpips`.
        clip: Real frames to take as the truth: a video file, a folder, an array or a tensor. Its longest run of frames
            that were not trained on is used. The filters then get the calibrated system, dyntex's restoration runs
            beside them as "natural", and all scores are measured on pixels.
        steps: The number of frames. The default is 256 for prediction and 1024 for generation, or what a `clip` has.
        missing: The frames without a signal, such as "32:64,80:90" or "none", in place of the experiment's own.
        scale: How many times smaller the observation is.
        colour: Whether the observation is RGB, and not luma alone.
        degradation: An affine function of float frames (N, 3, height, width) in grey levels, which replaces `scale`
            and `colour`. See `TextureModel.system`.
        lpips: Whether to measure LPIPS too. Without a `clip`, this adds the pixel "scores" of the first trajectory.
        video: Whether to write any video.
        video_format: The format of the truth's and of each filter's own video: "mp4", or without loss "npy" or "png".
        filmstrip: The frames that the filmstrip shows. The default is six frames around the first gap.
        slice_at: The line that the space-time slice follows, such as "x=120" or "y=40".
        save_arrays: Whether to write observations.npy, and the truth's and each filter's latents/NAME.npy.

    Returns:
        The dict that metrics.json holds. `["filters"][NAME]` has each filter's measures at each step, and without a
        `clip` their means as "summary". The attribute `table` prints the main results, and a notebook shows the video
        and that table.

    Example:
        >>> filters = {"kalman": dyntex.KalmanFilter, "pkf": "pkf"}
        >>> result = dyntex.video_experiment("prediction", "scene.safetensors", filters=filters, steps=16, batch=8)
        >>> kalman, pkf = (result["filters"][name]["summary"] for name in filters)
        >>> kalman["mse"] < pkf["mse"], kalman["distance_window"] > pkf["distance_window"]
        (True, True)
    """
    one_of("name", name, tuple(DEFAULT_STEPS))
    contenders = contenders_of(filters, () if clip is None else (on_clip.RESTORATION, on_clip.MEAN_FRAME))
    batch = whole_number("batch", batch)
    length = DEFAULT_STEPS[name] if steps is None else whole_number("steps", steps, FEWEST_STEPS)
    presentation = Presentation(video, video_format or "mp4", filmstrip, slice_at)
    if save_arrays and output is None:
        raise DyntexError("save_arrays needs a folder: give output")
    noise = real_number("noise", noise, *_NOISE_LIMITS)
    seed = check_seed(seed)
    gaps = parse_missing(missing)
    one_of("render", render, RENDERINGS)
    scene = open_scene(model, device)
    guarded = partial(call_own_code, "the degradation", degradation) if callable(degradation) else degradation
    setup = VideoSetup(
        name=name,
        scene=scene,
        model_file=model_file(model),
        contenders=contenders,
        camera=ObservationModel(scene.texture.shape, scale, colour, guarded, scene.texture.device),
        degradation=None if degradation is None else describe_callable(degradation),
        noise=noise,
        seed=seed,
        missing=gaps,
        render=render,
        lpips=bool(lpips),
        save_arrays=bool(save_arrays),
        presentation=presentation,
    )
    if clip is None:
        files = on_samples.result_files(setup.names, presentation, setup.lpips)
    else:
        files = on_clip.result_files(on_clip.shown_labels(setup), presentation)
    files += array_files(setup.names) * setup.save_arrays
    folder = check_folder(output, files, force, [model_file(model), *files_of(*paths_in(clip))])
    source = None if clip is None else open_held_out(clip, scene)
    if source is not None:
        on_clip.select_unseen(source, scene, length, on_clip.FEWEST_FRAMES if steps is None else length)
    with draft_folder(folder) as draft:
        result = on_samples.run(setup, length, batch, draft) if source is None else on_clip.run(setup, source, draft)
    result.preview = presentation.preview(folder)
    return result

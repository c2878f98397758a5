"""`evaluate`: degrade held-out frames, restore them, and score the result beside simple methods and the user's own.

The observation is the degraded clip. dyntex's restoration runs with one or more filters, of which "natural", the
default, adds sampled detail in an amount called its realism. The "dial" is the scores at several amounts. The "link"
is a comparison with video codecs at equal bit rates. A still is a full-size snapshot of the scene, and a `Scene` is
all that a model file holds.
"""

from collections.abc import Iterator, Mapping, Sequence
from fractions import Fraction
from pathlib import Path
from typing import Any

from torch import Tensor

from .._support.devices import DeviceLike
from .._support.errors import DyntexError, real_number, warn
from .._support.files import PathLike, atomic, check_output
from .._support.names import BLOCK, DEFAULT_CATCH_UP, DEFAULT_NOISE
from .._support.ranges import RangeLike, RangesLike, check_fps, parse_ranges, resolve_missing
from .._support.settings import guard_settings_no_grad
from ..model.texture_model import ModelLike, model_file, open_scene
from ..restoration.settings import Settings
from ..scoring.batches import ComparedBatch, Lineup
from ..scoring.excerpts import FilmstripLike
from ..scoring.lpips import network_if_downloaded, required_network
from ..scoring.own_code import check_names, describe_callable, runs_own_code
from ..scoring.results import ComparisonResults
from ..scoring.scores import Scorer
from ..scoring.side_by_side import (
    SCORE_FILES,
    Presentation,
    check_folder,
    draft_folder,
    figure_files,
    lay_side_by_side,
    write_frame_scores,
)
from ..scoring.table import score_table
from ..texture.camera import Camera
from ..video.reading.depth import ValueRangeLike
from ..video.reading.folders import files_of
from ..video.reading.series import ClipLike, paths_in
from ..video.writing.output import check_target
from .baselines import BASELINE_LABELS, Enlargements, MethodFactory, OwnMethod
from .link_trial import LinkTrial
from .stills import ImageLike, read_still
from .trial import Restoration, Trial, camera_channel, describe_model, frame_rate, open_held_out

_FREEZE = "freeze"
_BITRATE_LIMITS = (2, 5e5)  # These are in kbit/s, and are those of `degrade`.


def plot_of(video: PathLike, name: str) -> Path:
    """Return the file beside `evaluate`'s video in which it draws the plot "dial" or "link"."""
    return Path(video).with_name(f"{Path(video).stem}-{name}.png")


def _restoration_settings(
    filters: str | Sequence[str], noise: float | None, catch_up: int, seed: int, realism: float | None
) -> dict[str, Settings]:
    """Check the settings of each filter, and key them by the result's name: "dyntex", or "dyntex-pkf" among several."""
    listed = filters.split(",") if isinstance(filters, str) else filters
    if not isinstance(listed, Sequence) or not all(isinstance(name, str) for name in listed):
        raise DyntexError(f"filter must be a name or a list of names, got {filters!r}; give your own as methods=")
    names = list(dict.fromkeys(name.strip() for name in listed))
    settings = {}
    for name in names:
        # Realism belongs to "natural". If that is not among the filters, `Settings` refuses it.
        own_realism = realism if name == "natural" or "natural" not in names else None
        settings["dyntex" if len(names) == 1 else f"dyntex-{name}"] = Settings(name, noise, catch_up, seed, own_realism)
    return settings


class _Methods:
    """Every method of one evaluation. They all step through the same observations."""

    def __init__(
        self,
        restorations: Mapping[str, Restoration],
        own: Mapping[str, OwnMethod],
        enlargements: Enlargements,
        mean_frame: Tensor,
    ) -> None:
        self._restorations = restorations
        self._own = own
        self._enlargements = enlargements
        self._frozen = mean_frame.round()
        self.frames_trained_on = 0

    def batches(self, trial: Trial) -> Iterator[ComparedBatch]:
        """Yield every method's result for each frame of the trial."""
        for restoration in self._restorations.values():
            restoration.plan(trial.observations)
        for truth, observation, observation_on_device, was_trained_on in trial.frames():
            self.frames_trained_on += was_trained_on
            frames = {}
            for name, restoration in self._restorations.items():
                frames[name], sweep = restoration.step(observation)
                frames |= sweep
            if self._restorations:  # "freeze" is the first filter's result, held still through each gap.
                if observation is not None:
                    self._frozen = frames[next(iter(self._restorations))]
                frames[_FREEZE] = self._frozen
            frames |= {name: method.step(observation) for name, method in self._own.items()}
            frames |= self._enlargements.step(observation_on_device)
            yield ComparedBatch.of_one_frame(truth, frames, observation)


@runs_own_code
@guard_settings_no_grad
def evaluate(
    clip: ClipLike,
    model: ModelLike,
    *,
    frames: RangeLike = None,
    noise: float = DEFAULT_NOISE,
    missing: RangesLike = None,
    filter: str | Sequence[str] = "natural",
    catch_up: int = DEFAULT_CATCH_UP,
    video: PathLike | None = None,
    seed: int = 0,
    device: DeviceLike | None = None,
    force: bool = False,
    realism: float | None = None,
    scale: int = BLOCK,
    colour: bool = False,
    still: ImageLike | None = None,
    bitrate: float | None = None,
    methods: Mapping[str, MethodFactory] | None = None,
    lpips: bool = False,
    folder: PathLike | None = None,
    video_format: str = "mp4",
    filmstrip: FilmstripLike = None,
    slice_at: str | None = None,
    fps: float | Fraction | None = None,
    value_range: ValueRangeLike = None,
) -> ComparisonResults:
    """Degrade a clip, restore it, and score the result beside simple methods and your own.

    All methods get the same observations. "bicubic" enlarges them. "baseline" adds to the model's mean frame the
    enlarged difference of the observation from the mean frame's. "freeze" is dyntex held still through each gap.

    Args:
        clip: The true frames: a video file, a folder, a `.npy` file, an array or a tensor. They are cropped and scaled
            as in training.
        model: A `TextureModel` or its file.
        frames: The range "A:B" to use. The default is all frames, or of the training clip those after training's.
        noise: The standard deviation of the sensor's noise, in grey levels.
        missing: The frames that are lost, such as "30:60,90:95", counted from the first one used.
        filter: The filter of dyntex's restoration, as in `restore`. Its result is called "dyntex". With a list, or
            names between commas, the results are called "dyntex-natural", "dyntex-kalman" and so on. An empty list
            leaves dyntex's restoration out.
        catch_up: The number of frames that "natural" takes to return to the stream after a gap.
        video: Where to write the methods side by side: a video file, a `.npy` file, or a folder of PNG images if it
            ends in a slash. The plots VIDEO-dial.png and VIDEO-link.png are drawn beside it.
        seed: The seed of the noise and of whatever is sampled.
        device: Where to compute. By default a model stays where it is, and a file goes to the best device.
        force: Whether to replace existing files.
        realism: How much detail "natural" adds, from 0 to 1.
        scale: How many times smaller the observation is: 16, 8, 4, 2 or 1.
        colour: Whether the observation is RGB, and not luma alone.
        still: A snapshot of the scene that dyntex sees first. It adds the method "still+enlarged", which is the
            baseline with the still in place of the mean frame.
        bitrate: A rate in kbit/s. The clip then crosses the link of `degrade(scale="auto")` in place of the camera
            that `noise`, `scale` and `colour` describe, and the first filter is compared with ordinary codecs.
        methods: Your own methods, by name. Each is made by `factory()`, and has `step(observation)`, as `Restorer`
            does. It gets a float32 CPU tensor (rows, columns) or (rows, columns, 3), or None in a gap. It returns a
            frame of the model's size, in grey levels from 0 to 255.
        lpips: Whether to measure LPIPS too. The first use downloads AlexNet's weights.
        folder: A folder for all that `compare` writes, for each method's own video, and for the two plots.
        video_format: The format of each method's own video in `folder`: "mp4", or without loss "npy" or "png".
        filmstrip: The frames that the filmstrip in `folder` shows.
        slice_at: The line that the space-time slice in `folder` follows, such as "x=120" or "y=40".
        fps: The clip's frame rate. The default is the one it states, or else the model's.
        value_range: The stored values "LOW:HIGH" of black and white, for a clip of more than 8 bits.

    Returns:
        A dict. `["methods"][NAME]["observed" or "missing"]` holds the scores of `dyntex.score` over those frames, or
        None if there are none, and `["per_frame"][NAME]` those of each frame. `["dial"]` scores the observed frames at
        several settings of realism, and `["link"]` holds the comparison with codecs. The attribute `table` prints the
        main scores, and a notebook shows the video and that table.

    Example:
        >>> result = dyntex.evaluate("clip.mp4", "scene.safetensors", frames="300:304", filter="kalman", noise=2)
        >>> psnr = {name: scores["observed"]["psnr"] for name, scores in result["methods"].items()}
        >>> psnr["dyntex"] > psnr["bicubic"]
        True
    """
    camera = Camera(noise, seed, scale, colour)
    bitrate = None if bitrate is None else real_number("bitrate", bitrate, *_BITRATE_LIMITS)
    settings = _restoration_settings(filter, None if bitrate else camera.noise, catch_up, seed, realism)
    if bitrate and not settings:
        raise DyntexError("bitrate compares dyntex's restoration with codecs, so filter must name at least one filter")
    reserved = (*settings, _FREEZE, *BASELINE_LABELS)
    factories = check_names("methods", {} if methods is None else methods, '{"mine": Mine}', reserved)
    gaps = parse_ranges(missing)
    presentation = Presentation(True, video_format, filmstrip, slice_at)
    inputs = [*files_of(*paths_in(clip), *paths_in(still)), model_file(model)]
    target = None if video is None else check_target(video, force, inputs)

    scene = open_scene(model, device)
    texture = scene.texture
    source = open_held_out(clip, scene, frames, value_range)
    rate = frame_rate(source, scene) if fps is None else check_fps(fps)
    known_gaps = resolve_missing(gaps, source.span, source.name)
    snapshot = None if still is None else read_still(still, scene)
    restorations = {name: Restoration(scene, one, rate, snapshot, sweep=True) for name, one in settings.items()}
    # The realism, the fit and the sweep that are reported are those of "natural", or else of the first filter.
    main = restorations.get("dyntex-natural") or next(iter(restorations.values()), None)
    enlargements = Enlargements(texture, snapshot)

    labels = {name: f"dyntex restoration ({one.filter})" for name, one in settings.items()}
    labels |= {name: name for name in factories}
    labels |= {_FREEZE: "dyntex, frozen in gaps"} if settings and known_gaps else {}
    labels |= enlargements.labels
    stream = (
        f"{bitrate:g} kbit/s" if bitrate else f"scale {scale}{' in colour' * camera.colour}, noise {camera.noise:g}"
    )
    title = f"{source.short_name}{' (synthetic)' * scene.report.synthetic}, {stream}"
    lineup = Lineup(title, labels, texture.size, len(source.span), rate)
    excerpts = presentation.excerpts(lineup, known_gaps)

    plots = ["dial"] * bool(main and main.swept) + ["link"] * bool(bitrate)
    beside_video = {name: check_output(plot_of(target.path, name), force, inputs) for name in plots} if target else {}
    results_folder = check_folder(
        folder, [*presentation.files(labels), *SCORE_FILES, *figure_files(*plots)], force, inputs
    )
    network = required_network(lpips, texture.size)
    scorer = Scorer(network)
    own = {name: OwnMethod(name, factory, texture.shape) for name, factory in factories.items()}

    channel = camera_channel(noise, seed, scale=scale, colour=colour)
    if bitrate:
        link_network = network or network_if_downloaded(texture.size)
        link = LinkTrial(scene, source, rate, next(iter(settings.values())), snapshot, link_network)
        channel = link.channel(bitrate)
    running = _Methods(restorations, own, enlargements, texture.mean)

    with draft_folder(results_folder) as draft:
        found = lay_side_by_side(
            running.batches(Trial(scene, source, channel, known_gaps)),
            lineup,
            "Restoring and scoring",
            scorer=scorer,
            folder=draft,
            presentation=presentation,
            excerpts=excerpts,
            mosaic_target=target,
        )
        if running.frames_trained_on:
            warn(
                f"{running.frames_trained_on} of these {found.count} frames were trained on, so the scores are too "
                "good; hold frames out with --frames, in train and here"
            )
        names = [*settings, *factories, *[_FREEZE] * bool(settings), *enlargements.labels]
        scores = {name: scorer.by_group(name) for name in names}
        used = {
            "frames": [source.span.start, source.span.start + found.count],
            "noise": 0.0 if bitrate else camera.noise,
            "missing": [list(gap) for gap in found.missing],
            "filter": ",".join(one.filter for one in settings.values()),
            "realism": main.pipeline.realism if main else None,
            "scale": "auto" if bitrate else int(camera.scale),
            "colour": bool(bitrate) or camera.colour,
        }
        metrics: dict[str, Any] = used | {
            "fit": main.pipeline.fit if main else None,
            "frames_trained_on": running.frames_trained_on,
            "methods": scores,
            "labels": labels,
            "per_frame": {name: scorer.per_frame(name) for name in labels},
            "dial": main.sweep_scores(scorer) if main else [],
            **({"link": link.compare(bitrate)} if bitrate else {}),
            "model": describe_model(scene, model_file(model)),
            "settings": {
                "clip": source.name,
                **used,
                "catch_up": int(catch_up),
                "seed": int(seed),
                "device": str(texture.device),
                "still": None if still is None else str(next(iter(paths_in(still)), "array")),
                "bitrate": bitrate,
                "methods": {name: describe_callable(factory) for name, factory in factories.items()},
                "lpips": bool(lpips),
                "fps": float(rate),
                "value_range": source.value_range and list(source.value_range),
                **presentation.settings(excerpts),
            },
        }
        # While there is a signal, "freeze" only repeats dyntex's row.
        tabulated = scores | ({_FREEZE: scores[_FREEZE] | {"observed": None}} if settings else {})
        result = ComparisonResults(metrics, score_table(tabulated, labels))
        if draft is not None:
            result.write(draft)
            write_frame_scores(result["per_frame"], lineup, found.missing, draft)
        _draw_plots(result, title, source.short_name, beside_video, draft)
    result.preview = presentation.preview(results_folder) or (target.path if target else None)
    return result


def _draw_plots(
    result: Mapping[str, Any], title: str, clip_name: str, beside_video: Mapping[str, Path], folder: Path | None
) -> None:
    """Draw "dial" and "link", where the result has them: as PNG beside the video, and as PNG and PDF in the folder."""
    if not beside_video and folder is None:
        return
    # Importing matplotlib takes most of a second.
    from ..scoring.style import PLOT_DPI, print_style, save_png_and_pdf
    from .evaluate_plots import link_figure, realism_figure

    figures = {"dial": realism_figure(result["dial"], result["realism"], title)} if result["dial"] else {}
    figures |= {"link": link_figure(result["link"], clip_name)} if "link" in result else {}
    with print_style():
        for name, figure in figures.items():
            if name in beside_video:
                with atomic(beside_video[name]) as file:
                    figure.savefig(file, format="png", dpi=PLOT_DPI)
            if folder is not None:
                save_png_and_pdf(figure, folder / name)

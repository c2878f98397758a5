"""The demo: train a model, run both video experiments, restore unseen frames, and write a page that shows it all."""

from pathlib import Path
from typing import Any, NamedTuple

from .._support.devices import DeviceLike, pick_device
from .._support.errors import check_seed
from .._support.files import PathLike, atomic_folder
from .._support.names import BLOCK, DEFAULT_NOISE, VIDEO_BATCH, VIDEO_FILTERS
from .._support.settings import guard_settings_no_grad
from ..model import file
from ..model.scene import Scene
from ..scoring.side_by_side import Presentation, check_folder
from ..texture.limits import MIN_FRAMES
from ..texture.observation import ObservationModel
from ..texture.training import TrainingOptions
from ..video.reading.folders import files_of
from ..video.reading.series import AnyClip, ClipLike, open_clips, paths_in
from . import demo_restoration, on_clip, on_samples, report
from .contenders import contenders_of
from .lake import render_lake
from .video_setup import DEFAULT_STEPS, VideoSetup

_MODEL_FILE = "model.safetensors"
_PRESENTATION = Presentation(video_format="mp4")

# The synthetic lake has this side in pixels, and this many frames. They are the sizes of the paper's video experiments.
_LAKE_SIZE = (512, 600)
# The quick demo has these sizes. With smaller ones the filters' differences are hard to see, and larger ones take
# minutes.
_QUICK_SIDE = 128
_QUICK_FRAMES = 240
_QUICK_FACTORS = 24
_QUICK_BATCH = 32
# This last share of the clip is kept out of training, up to this many frames. More would weaken the model, and fewer
# would make the videos of restoration too short to judge.
_UNSEEN_SHARE = 1 / 5
_MOST_UNSEEN = 100


class DemoResult(NamedTuple):
    """The demo's page, and the `info()` of the model that it trained."""

    page: Path
    model_info: dict[str, Any]


def demo(
    video: ClipLike | None = None,
    output: PathLike = "outputs/demo",
    *,
    quick: bool = False,
    seed: int = 0,
    device: DeviceLike = "auto",
    force: bool = False,
) -> Path:
    """Train on a clip, run both video experiments, restore the clip's last frames, and write a page of it all.

    Args:
        video: A clip from a fixed camera: a video file, a folder, an array or a tensor. The experiments then also run
            on its real frames. The default is a synthetic lake.
        output: The folder to fill. A folder that holds an earlier demo is refreshed without `force`.
        quick: Whether to run a small version, with 128x128 pixels, 240 frames and 24 factors.
        seed: The seed of training and of the experiments.
        device: Where to compute.
        force: Whether to replace existing files.

    Returns:
        The path of index.html, which needs no network.

    Example:
        >>> dyntex.demo("clip.mp4", "demo", quick=True).name  # doctest: +SKIP
        'index.html'
    """
    return run(video, output, quick, seed, device, force).page


def _lake(folder: Path, quick: bool) -> Path:
    """Return the synthetic clip. It is rendered only once, into `data/` if the working folder has one."""
    path = (Path("data") if Path("data").is_dir() else folder) / f"synthetic-lake{'-quick' * quick}.mp4"
    if not path.exists():
        render_lake(path, *((_QUICK_SIDE, _QUICK_FRAMES) if quick else _LAKE_SIZE))
    return path


def _result_files() -> list[str]:
    """List every file that the demo may write."""
    on_real = on_clip.result_files([*VIDEO_FILTERS, on_clip.RESTORATION], _PRESENTATION)
    folders = {"restoration": list(demo_restoration.FILES)}
    for name in DEFAULT_STEPS:
        folders |= {name: on_samples.result_files(VIDEO_FILTERS, _PRESENTATION), f"real-{name}": on_real}
    return ["index.html", _MODEL_FILE, *(f"{folder}/{name}" for folder, names in folders.items() for name in names)]


def _train(clip: AnyClip, quick: bool, seed: int, device: DeviceLike) -> tuple[Scene, int]:
    """Train on all but the last frames, and select those in the clip. Return the model and their number, or 0."""
    options = TrainingOptions(seed=seed)
    count = len(clip.span)
    if quick:
        side = max(BLOCK, min(_QUICK_SIDE, min(clip.source_size) // BLOCK * BLOCK))
        options = TrainingOptions(size=side, default_factors=_QUICK_FACTORS, seed=seed)
        count = min(count, _QUICK_FRAMES)
    end = count if count < len(clip.span) else None  # An open end allows for packets that give no frame.
    unseen = min(int(count * _UNSEEN_SHARE), _MOST_UNSEEN) if count >= 2 * MIN_FRAMES else 0
    clip.select((0, count - unseen if unseen else end))
    scene = Scene.fit(clip, options, detail=True, device=pick_device(device))
    if unseen:
        clip.select((count - unseen, end))
    return scene, unseen


def _setup(name: str, scene: Scene, seed: int) -> VideoSetup:
    """Return the paper's settings for one of the two video experiments."""
    camera = ObservationModel(scene.texture.shape, device=scene.texture.device)
    return VideoSetup(name, scene, contenders_of(VIDEO_FILTERS), camera, DEFAULT_NOISE, seed, _PRESENTATION)


def _subfolder(parent: Path, name: str) -> Path:
    (parent / name).mkdir()
    return parent / name


@guard_settings_no_grad
def run(
    video: ClipLike | None, output: PathLike, quick: bool, seed: int, device: DeviceLike, force: bool
) -> DemoResult:
    """Do what `demo` describes, and also return what the command prints about the model."""
    seed = check_seed(seed)
    device = pick_device(device)
    folder = Path(output)
    page = folder / "index.html"
    is_earlier_demo = page.is_file() and report.MARKER.encode() in page.read_bytes()
    given = None if video is None else open_clips(video, training=True)
    check_folder(folder, _result_files(), force or is_earlier_demo, files_of(*paths_in(video)))
    clip = open_clips(_lake(folder, quick)) if given is None else given
    scene, unseen = _train(clip, quick, seed, device)

    with atomic_folder(folder) as draft:
        file.write(scene, draft / _MODEL_FILE, force=False)
        restored = None
        if unseen:
            restored = demo_restoration.restore_unseen(scene, clip, _subfolder(draft, "restoration"), seed)
            demo_restoration.restore_changed(scene, clip, draft / "restoration", seed)
        sampled, real = {}, {}
        for name, steps in DEFAULT_STEPS.items():
            setup = _setup(name, scene, seed)
            sampled[name] = on_samples.run(
                setup, steps, _QUICK_BATCH if quick else VIDEO_BATCH, _subfolder(draft, name)
            )
            if given is not None and unseen >= on_clip.FEWEST_FRAMES:
                real[name] = on_clip.run(setup, clip, _subfolder(draft, f"real-{name}"))
        info = scene.info()
        (draft / page.name).write_text(report.page(info, sampled, restored, real), encoding="utf-8")
    return DemoResult(page, info)

"""The whole pipeline in one call: a clip, a model, restoration, both video experiments and a page that shows them."""

from pathlib import Path
from typing import Any, NamedTuple

from .._support.devices import DeviceLike, pick_device
from .._support.errors import check_seed
from .._support.files import PathLike, atomic_folder
from .._support.names import BLOCK, DEFAULT_NOISE, VIDEO_BATCH, VIDEO_FILTERS
from .._support.settings import guard_settings_no_grad
from ..model import file
from ..model.scene import Scene
from ..texture.limits import MIN_FRAMES
from ..texture.training import TrainingOptions
from ..video.reading.clip import Clip
from . import changing, real, report, restoration, videos
from .lake import render_lake
from .measure import check_folder

_QUICK_SIDE = 128
_QUICK_FRAMES = 240
_QUICK_FACTORS = 24
_QUICK_BATCH = 32
_MOST_UNSEEN = 100  # frames


class Demo(NamedTuple):
    page: Path
    model_info: dict[str, Any]


def _lake(folder: Path, quick: bool) -> Path:
    """The synthetic clip, kept in `data/` if the working folder has one, and rendered only once."""
    path = (Path("data") if Path("data").is_dir() else folder) / f"synthetic-lake{'-quick' * quick}.mp4"
    if not path.exists():
        render_lake(path, *((_QUICK_SIDE, _QUICK_FRAMES) if quick else (512, 600)))
    return path


def demo(
    video: PathLike | None = None,
    output: PathLike = "outputs/demo",
    *,
    quick: bool = False,
    seed: int = 0,
    device: DeviceLike = "auto",
    force: bool = False,
) -> Path:
    """Run the demo on a clip, or on a synthetic lake, and return its page. It may refresh its own folder."""
    return run(video, output, quick, seed, device, force).page


@guard_settings_no_grad
def run(video: PathLike | None, output: PathLike, quick: bool, seed: int, device: DeviceLike, force: bool) -> Demo:
    seed = check_seed(seed)
    chosen = pick_device(device)
    index = Path(output) / "index.html"
    ours = index.is_file() and report.MARKER.encode() in index.read_bytes()
    results = [f"{name}/{file}" for name in videos.SETTINGS for file in videos.result_files(VIDEO_FILTERS)]
    results += [f"restoration/{file}" for file in (*restoration.FILES, changing.FILE)]
    results += [f"real-{name}/{file}" for name in videos.SETTINGS for file in real.result_files(VIDEO_FILTERS)]
    source = None if video is None else Clip(video)
    folder = check_folder(output, ["index.html", "model.safetensors", *results], force or ours, [video])
    source = source or Clip(_lake(folder, quick))

    options = TrainingOptions(seed=seed)
    count = len(source.span)
    if quick:
        side = max(BLOCK, min(_QUICK_SIDE, min(source.source_size) // BLOCK * BLOCK))
        options = TrainingOptions(size=side, default_factors=_QUICK_FACTORS, seed=seed)
        count = min(count, _QUICK_FRAMES)
    end = count if count < len(source.span) else None  # an open end allows for packets that give no frame
    unseen = min(count // 5, _MOST_UNSEEN) * (count >= 2 * MIN_FRAMES)
    source.select((0, count - unseen if unseen else end))
    scene = Scene.fit(source, options, detail=True, device=chosen)

    with atomic_folder(folder) as scratch:
        file.write(scene, scratch / "model.safetensors", force=False)
        restored = None
        if unseen:
            source.select((count - unseen, end))
            (scratch / "restoration").mkdir()
            restored = restoration.run(scene, source, scratch / "restoration", seed)
            changing.run(scene, source, scratch / "restoration", seed)
        batch = _QUICK_BATCH if quick else VIDEO_BATCH
        metrics = {}
        for name in videos.SETTINGS:
            (scratch / name).mkdir()
            metrics[name] = videos.run(
                name, scene, scene.texture.quantiles, scratch / name, VIDEO_FILTERS, DEFAULT_NOISE, batch, seed
            )
        on_real = {}
        for name in videos.SETTINGS if video is not None and unseen >= real.FEWEST_FRAMES else ():
            (place := scratch / f"real-{name}").mkdir()
            on_real[name] = real.run(
                name, scene, scene.texture.quantiles, source, place, VIDEO_FILTERS, DEFAULT_NOISE, seed
            )
        info = scene.info()
        (scratch / "index.html").write_text(report.page(info, metrics, restored, on_real), encoding="utf-8")
    return Demo(index, info)

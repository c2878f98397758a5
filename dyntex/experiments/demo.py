"""The whole pipeline in one call: a clip, a model, both video experiments and a page that shows them."""

from pathlib import Path

from .._support.devices import DeviceLike, pick_device
from .._support.errors import check_seed
from .._support.files import PathLike, atomic_folder
from .._support.names import DEFAULT_NOISE, VIDEO_BATCH, VIDEO_FILTERS
from ..texture.camera import BLOCK
from ..texture.model import TextureModel
from ..texture.training import train
from ..video.clip import Clip
from . import report, videos
from .lake import render_lake
from .measure import check_folder

_QUICK_SIDE, _QUICK_FRAMES, _QUICK_FACTORS, _QUICK_BATCH = 128, 240, 24, 32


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
    seed, chosen, index = check_seed(seed), pick_device(device), Path(output) / "index.html"
    ours = index.is_file() and report.MARKER.encode() in index.read_bytes()
    results = [f"{name}/{file}" for name in videos.SETTINGS for file in videos.result_files(VIDEO_FILTERS)]
    source = None if video is None else Clip(video)
    folder = check_folder(output, ["index.html", "model.safetensors", *results], force or ours, [video])
    source = source or Clip(_lake(folder, quick))
    if quick:
        source.limit(_QUICK_FRAMES)
        side = max(BLOCK, min(_QUICK_SIDE, min(source.source_size) // BLOCK * BLOCK))
        parts = train(source, size=side, default_factors=_QUICK_FACTORS, seed=seed, device=chosen)
    else:
        parts = train(source, seed=seed, device=chosen)
    model, batch, metrics = TextureModel(**parts).to(chosen), _QUICK_BATCH if quick else VIDEO_BATCH, {}
    with atomic_folder(folder) as scratch:
        model.save(scratch / "model.safetensors")
        for name in videos.SETTINGS:
            (scratch / name).mkdir()
            metrics[name] = videos.run(name, model, scratch / name, VIDEO_FILTERS, DEFAULT_NOISE, batch, seed)
        (scratch / "index.html").write_text(report.page(model.info(), metrics), encoding="utf-8")
    return index

"""The demo's page, as HTML. It needs no network, and every name in it is escaped."""

from collections.abc import Mapping
from html import escape
from typing import Any

from ..scoring.results import ComparisonResults
from ..scoring.table import ResultTable, TableColumn

# The demo finds its own page by this tag, and then refreshes the folder without being forced.
MARKER = '<meta name="generator" content="dyntex demo">'

_STYLE = """body{font:17px/1.5 system-ui,sans-serif;max-width:62rem;margin:2rem auto;padding:0 1rem;color:#222}
video,img{width:100%;display:block}figure{margin:1.2rem 0}figcaption{color:#555;font-size:.92em}
.row{display:flex;gap:1rem}.row figure{flex:1;min-width:0}h2{margin-top:2.5rem}
table{border-collapse:collapse;font-size:.9em}
td,th{padding:.2rem .7rem;text-align:right;border-bottom:1px solid #ddd}"""

_WHAT_TO_LOOK_FOR = {
    "prediction": "The signal stops after frame 127. The Kalman filter fades to the mean frame and stands still; "
    "the PKF goes on moving like the truth, at the price of a larger error.",
    "generation": "There is no signal until frame 513. Kalman shows the mean frame, the per-sample filter "
    "flickers, and both jump when the signal starts. The PKF moves smoothly throughout.",
}
_SLICE_CAPTION = "One column of pixels over time. Horizontal streaks are a frozen picture, and vertical ones flicker."
_DISTANCE_CAPTION = (
    "The exact perceptual distance. Only the PKF stays at zero in both plots. In a gap, the per-sample filter's curve "
    "steps each time that a faded part of its estimate is replaced by fresh noise."
)


def _figure(content: str, caption: str) -> str:
    return f"<figure>{content}<figcaption>{caption}</figcaption></figure>"


def _video(path: str, caption: str) -> str:
    return _figure(f'<video src="{path}" controls muted loop playsinline preload="auto"></video>', caption)


def _image(path: str, caption: str) -> str:
    return _figure(f'<img src="{path}" alt="{escape(caption)}">', caption)


def _sampled_section(name: str, result: ComparisonResults) -> str:
    """Describe one video experiment whose truth was sampled from the model."""
    singles = "".join(_video(f"{name}/{key}.mp4", label) for key, label in result["labels"].items())
    return f"""<h3>{name.capitalize()}</h3><p>{_WHAT_TO_LOOK_FOR[name]}</p>
{_video(f"{name}/comparison.mp4", "All filters side by side. The cursor marks the present frame.")}
<p>The MSE is that of the latents. W2 is the Wasserstein-2 distance from the distribution of true video. Motion is the
change from frame to frame over the truth's, so natural motion is 1.</p>
{result.table.html()}
{_image(f"{name}/filmstrip.png", "Frames around the switch. Look for the blur of the Kalman filter.")}
{_image(f"{name}/slice.png", _SLICE_CAPTION)}
<div class="row">{_image(f"{name}/mse.png", "The error. The measured curves follow the closed form.")}
{_image(f"{name}/wasserstein.png", _DISTANCE_CAPTION)}</div>
{_image(f"{name}/tradeoff.png", "Error against perceptual distance, from the Kalman filter to the PKF.")}
<div class="row">{singles}</div><p><a href="{name}/metrics.json">metrics.json</a></p>"""


def _real_section(name: str, result: ComparisonResults) -> str:
    """Describe one video experiment on real frames."""
    return f"""<h3>{name.capitalize()} on real frames</h3>
{_video(f"real-{name}/comparison.mp4", "Each panel shows the PSNR of its frame.")}
{result.table.html()}
{_image(f"real-{name}/mse.png", "The error in pixels, frame by frame.")}"""


def _real_part(results: Mapping[str, ComparisonResults]) -> str:
    return f"""<h2>The same experiments on your frames</h2>
<p>Here the truth is footage that was kept out of training. The paper's filters do worse than above. They can show
only what the factors span, and a new frame lies mostly outside that, so they get only the rough shapes of waves or
flames, even with a signal. dyntex's restoration is another method, which also uses the observation directly.</p>
{"".join(_real_section(name, result) for name, result in results.items())}"""


def _realism_table(result: ComparisonResults) -> ResultTable:
    """Tabulate the scores of the default restoration at each realism."""
    columns = [
        TableColumn("psnr", "PSNR (dB)", ".2f"),
        TableColumn("detail", "finest detail", ".2f"),
        TableColumn("flicker", "most flicker", ".2f"),
    ]
    rows = [
        {
            "label": f"realism {point['realism']:g}{' (default)' * (point['realism'] == result['realism'])}",
            "psnr": point["psnr"],
            "detail": point["detail"][0],
            "flicker": max(point["flicker"] or [0]),
        }
        for point in result["dial"]
    ]
    return ResultTable(columns, rows)


def _restoration_part(result: ComparisonResults) -> str:
    first, stop = result["frames"]
    gap = " The signal is lost for a while: kalman fades, and natural moves on." * bool(result["missing"])
    return f"""<h2>Restoring frames that the model has not seen</h2>
<p>Frames {first} to {stop - 1} were kept out of training. Only their luma is observed, 16 times smaller and with
noise. This is dyntex's restoration, and not the paper's filters alone. With the filter <code>kalman</code> it has the
minimum MSE, and blurs whatever moves. With the default, <code>natural</code>, it adds detail that it borrows from the
training frames. <strong>That detail is plausible, and no evidence.</strong> With any filter, what is finer than the
stream comes from training or from a still.</p>
{_image("restoration/still.png", "One frame: the truth, the observation, the minimum MSE and the default.")}
{_video("restoration/comparison.mp4", f"The same in motion.{gap}")}
<p>The option <code>--realism</code> trades error for detail. Detail and flicker are relative to the truth's.</p>
{_realism_table(result).html()}
{_image("restoration/dial.png", "Error against detail, for each realism.")}
<h2>When the scene changes</h2>
<p>These are the same frames, with a synthetic change: the light turns to evening, and a boat arrives. The background
follows the stream, so the boat appears, as coarse and as grey as the stream shows it. One full-size snapshot, given
with <code>--still</code>, brings its detail and the new colours, and the texture goes on moving.</p>
{_video("restoration/changing.mp4", "The truth, the observation, and restoration without and with a still.")}"""


def page(
    info: Mapping[str, Any],
    sampled: Mapping[str, ComparisonResults],
    restored: ComparisonResults | None = None,
    real: Mapping[str, ComparisonResults] | None = None,
) -> str:
    """Return the page for a model's `info()`, its experiments on samples, its restoration, and those on real frames."""
    source = "a synthetic lake, rendered by dyntex" if info["synthetic"] else escape(info["source"])
    sections = "\n".join(_sampled_section(name, result) for name, result in sampled.items())
    return f"""<!doctype html>
<html lang="en"><head><meta charset="utf-8">{MARKER}<link rel="icon" href="data:,">
<meta name="viewport" content="width=device-width,initial-scale=1">
<title>dyntex: {source}</title><style>{_STYLE}</style></head><body>
<h1>Restoring a dynamic texture</h1>
<p>The model was learned from {source}: {info["training_frames"]} frames of {info["width"]}x{info["height"]}, with
{info["factors"]} factors that explain {info["explained_variance"]:.0%} of the variance.</p>
<h2>The paper's two video experiments</h2>
<p>Here the truth is sampled from the model, and the filters see only its luma, 16 times smaller and with noise.</p>
{sections}
{_real_part(real) if real else ""}
{"" if restored is None else _restoration_part(restored)}
<p>Method: Freirich, Michaeli and Meir, <cite>Perceptual Kalman Filters: Online State Estimation under a Perfect
Perceptual-Quality Constraint</cite>, 2023.</p></body></html>
"""

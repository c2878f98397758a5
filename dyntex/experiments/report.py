"""The demo's page. It needs no network, and every name in it is escaped."""

from html import escape
from typing import Any

from .measure import Metrics
from .plots import LABELS

MARKER = '<meta name="generator" content="dyntex demo">'

_STYLE = """body{font:17px/1.5 system-ui,sans-serif;max-width:62rem;margin:2rem auto;padding:0 1rem;color:#222}
video,img{width:100%;display:block}figure{margin:1.2rem 0}figcaption{color:#555;font-size:.92em}
.row{display:flex;gap:1rem}.row figure{flex:1;min-width:0}h2{margin-top:2.5rem}
table{border-collapse:collapse}td,th{padding:.2rem 1rem;text-align:right;border-bottom:1px solid #ddd}"""

_LOOK_FOR = {
    "prediction": "The signal stops after frame 127. The Kalman filter fades to the mean frame and stands still; "
    "the PKF goes on moving like the truth, at the price of a larger error.",
    "generation": "There is no signal until frame 513. Kalman shows the mean frame, the per-sample filter "
    "flickers, and both jump when the signal starts. The PKF moves smoothly throughout.",
}


def _figure(content: str, caption: str) -> str:
    return f"<figure>{content}<figcaption>{caption}</figcaption></figure>"


def _video(path: str, caption: str) -> str:
    return _figure(f'<video src="{path}" controls muted loop playsinline preload="auto"></video>', caption)


def _image(path: str, caption: str) -> str:
    return _figure(f'<img src="{path}" alt="{caption}">', caption)


def _section(name: str, metrics: Metrics) -> str:
    rows = "".join(
        f"<tr><th>{LABELS[key]}</th>{''.join(f'<td>{value:.2f}</td>' for value in values['motion'].values())}</tr>"
        for key, values in metrics["filters"].items()
    )
    singles = "".join(_video(f"{name}/{key}.mp4", LABELS[key]) for key in metrics["filters"])
    return f"""<h3>{name.capitalize()}</h3><p>{_LOOK_FOR[name]}</p>
{_video(f"{name}/comparison.mp4", "All filters side by side. The cursor marks the present frame.")}
<p>Frame-to-frame change relative to the truth's. Natural motion is 1.</p>
<table><tr><th></th><th>with signal</th><th>without</th><th>at the switch</th></tr>{rows}</table>
{_image(f"{name}/filmstrip.png", "Frames around the switch. Look for the blur of the Kalman filter.")}
<div class="row">{_image(f"{name}/mse.png", "Latent error. The measured curves follow the closed form.")}
{_image(f"{name}/wasserstein.png", "Perceptual quality, exactly. Only the PKF stays at zero in both plots.")}</div>
<div class="row">{singles}</div><p><a href="{name}/metrics.json">metrics.json</a></p>"""


def _real_section(name: str, metrics: Metrics) -> str:
    rows = "".join(
        f"<tr><th>{LABELS[key]}</th>"
        + "".join(f"<td>{value:.2f}</td>" for value in (*values["psnr"].values(), *values["motion"].values()))
        + "</tr>"
        for key, values in metrics["filters"].items()
    )
    return f"""<h3>{name.capitalize()} on real frames</h3>
{_video(f"real-{name}/comparison.mp4", "Each panel shows its RMS error in grey levels.")}
<table><tr><th></th><th>PSNR with signal</th><th>without</th><th>motion with signal</th><th>without</th></tr>
{rows}</table>{_image(f"real-{name}/mse.png", "The error in pixels, frame by frame.")}"""


def _real(results: dict[str, Metrics]) -> str:
    return f"""<h2>The same experiments on your frames</h2>
<p>Now the truth is footage that was kept out of training. The paper's filters do worse here than above. They can show
only what the factors span, and a new frame lies mostly outside that, so they get only the rough shapes of waves or
flames, even with a signal. The default restoration also uses the observation directly.</p>
{"".join(_real_section(name, metrics) for name, metrics in results.items())}"""


def _restoration(metrics: Metrics) -> str:
    first, last = metrics["frames"]
    rows = "".join(
        f"<tr><th>{point['realism']:g}{' (default)' * (point['realism'] == metrics['realism'])}</th>"
        f"<td>{point['psnr']:.2f}</td><td>{point['detail'][0]:.2f}</td><td>{max(point['flicker'] or [0]):.2f}</td></tr>"
        for point in metrics["dial"]
    )
    gap = " The signal is lost for a while: the minimum-MSE estimate fades, and the default moves on." * bool(
        metrics["missing"]
    )
    return f"""<h2>Restoring frames that the model has not seen</h2>
<p>Frames {first} to {last - 1} were kept out of training. Only their luma is observed, 16 times smaller and with
noise. The minimum-MSE estimate blurs whatever moves; the default adds detail that it borrows from the training frames.
<strong>That detail is plausible, and no evidence.</strong> With any filter, what is finer than the stream comes from
training or from a still.</p>
{_image("restoration/still.png", "One frame: observation, minimum MSE, default, truth.")}
{_video("restoration/comparison.mp4", f"The same in motion.{gap}")}
<p>The option <code>--realism</code> trades error for detail. Detail and flicker are relative to the truth's.</p>
<table><tr><th>realism</th><th>PSNR (dB)</th><th>finest detail</th><th>most flicker</th></tr>{rows}</table>
{_image("restoration/dial.png", "Error against detail, for each realism.")}
<h2>When the scene changes</h2>
<p>The same frames, with a synthetic change: the light turns to evening, and a boat arrives. The background follows the
stream, so the boat appears, as coarse and as grey as the stream shows it. One full-size snapshot, given with
<code>--still</code>, brings its detail and the new colours, and the texture goes on moving.</p>
{_video("restoration/changing.mp4", "Observation, without a still, with one, and truth.")}"""


def page(
    info: dict[str, Any],
    results: dict[str, Metrics],
    restored: Metrics | None = None,
    on_real: dict[str, Metrics] | None = None,
) -> str:
    source = "a synthetic lake, rendered by dyntex" if info["synthetic"] else escape(info["source"])
    sections = "\n".join(_section(name, metrics) for name, metrics in results.items())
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
{_real(on_real) if on_real else ""}
{"" if restored is None else _restoration(restored)}
<p>Method: Freirich, Michaeli and Meir, <cite>Perceptual Kalman Filters: Online State Estimation under a Perfect
Perceptual-Quality Constraint</cite>, 2023.</p></body></html>
"""

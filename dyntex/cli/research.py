"""The commands that compare methods: `compare`, `evaluate`, `experiment` and `demo`.

Each is a thin layer over the public function of the same name, whose docstring explains the arguments.
"""

import json
import os
from collections.abc import Callable
from pathlib import Path
from typing import Any

import click

import dyntex as api

from .._support.names import FILTERS, RESTORE_FILTERS, VIDEO_BATCH, VIDEO_FILTERS
from . import messages, options, research_messages
from .options import Command, job, note, output, say, wrote

_lpips = click.option("--lpips", is_flag=True, help="Also measure LPIPS. The first use downloads AlexNet's weights.")
_filmstrip = click.option(
    "--filmstrip", metavar="A,B,C", help="The frames of the filmstrip.  [default: six, around the first gap]"
)
_slice_at = click.option(
    "--slice-at", metavar="x=N|y=N", help="The column or row of the space-time slice.  [default: the middle column]"
)
_no_video = click.option("--no-video", "video", flag_value=False, default=True, help="Write figures and tables only.")
_video_format = click.option(
    "--video-format",
    type=click.Choice(["mp4", "npy", "png"]),
    default="mp4",
    help="The format of each method's own video. npy and folders of png lose nothing.",
)
_save_arrays = click.option("--save-arrays", is_flag=True, help="Also write observations.npy and latents/NAME.npy.")


@click.command()
@click.option("--video", metavar="CLIP", help="A clip from a fixed camera. Without one, a synthetic lake is rendered.")
@click.option("--quick", is_flag=True, help="A small version that takes seconds.")
@click.option("-o", "--output", default="outputs/demo", metavar="DIR", help="The folder to fill.")
@job
def demo(**arguments: Any) -> None:
    """Train, restore unseen frames, run both video experiments, and write a page of it all."""
    from ..experiments.demo import run

    page, model_info = run(**arguments)
    say(messages.model_summary(model_info))
    if arguments["video"]:
        note(messages.cropping(model_info, "`dyntex train --size full` keeps the whole picture"))
    wrote(page, "; open it in a browser")


def _named_paths(arguments: tuple[str, ...]) -> dict[str, str]:
    """Read arguments of the form NAME=PATH. A bare path is named after its file.

    Names and paths may both hold "=", so an argument is split at the first "=" that is followed by an existing path.
    """
    named: dict[str, str] = {}
    for argument in arguments:
        splits = [(argument[:i], argument[i + 1 :]) for i, character in enumerate(argument) if character == "="]
        readings = [(name, os.path.expanduser(path)) for name, path in splits] + [(Path(argument).stem, argument)]
        name, path = next((reading for reading in readings if os.path.exists(reading[1])), readings[0])
        if not name or not path:
            raise click.UsageError(f"each result must be NAME=VIDEO, got {argument!r}")
        if name in named:
            raise click.UsageError(f"two results are named {name!r}; give each its own name, as NAME=VIDEO")
        named[name] = path
    return named


@click.command()
@click.argument("truth")
@click.argument("results", nargs=-1, required=True, metavar="NAME=VIDEO...")
@click.option("-o", "--output", metavar="DIR", help="The folder to fill. Without one, the scores are only printed.")
@click.option("--observation", metavar="VIDEO", help="The methods' input, of any size, to be shown beside them.")
@click.option("--frames", metavar="A:B", help="The frames of TRUTH that the results cover.  [default: all]")
@click.option("--missing", metavar="A:B,C:D", help="Frames without a signal, which are scored apart.")
@_lpips
@_no_video
@_filmstrip
@_slice_at
@click.option("--title", help="The heading of the video and the figures.")
@click.option("--fps", type=float, help="The rate of comparison.mp4.  [default: that of the videos, or 30]")
@options.value_range
@options.as_json
@click.option("--force", is_flag=True, help="Replace existing files.")
@click.option("-q", "--quiet", is_flag=True, help="Print only warnings and errors.")
def compare(truth: str, results: tuple[str, ...], as_json: bool, quiet: bool, **arguments: Any) -> None:
    """Score any videos against the truth, and lay them side by side.

    TRUTH and each VIDEO are video files, .npy files or folders of images, all of the same size and length. The folder
    gets a labelled video, a filmstrip, a space-time slice, the scores of each frame, and a table as CSV, Markdown and
    LaTeX.
    """
    named = _named_paths(results)
    with api.show_progress(not quiet):
        result = api.compare(truth, named, **arguments)
    _print_result(result, as_json, str(result.table))
    if arguments["output"]:
        wrote(arguments["output"])


def _print_result(result: dict[str, Any], as_json: bool, summary: str) -> None:
    """Print scores, which are the point of the command, even with --quiet."""
    click.echo(json.dumps(result, indent=2) if as_json else summary)


@click.group()
def experiment() -> None:
    """Run one of the paper's four experiments."""


def _run_experiment(function: Callable[..., Any], as_json: bool, arguments: dict[str, Any]) -> None:
    """Run the experiment that the present subcommand names, and print its results."""
    result = function(click.get_current_context().command.name, **arguments)
    if as_json:
        click.echo(json.dumps(result))
    else:
        say(research_messages.experiment_summary(result))
    wrote(arguments["output"])


@click.argument("model")
@output("DIR", "The folder to fill.")
@click.option("--filters", default=",".join(VIDEO_FILTERS), help=f"Any of {', '.join(FILTERS)}.")
@click.option("--steps", type=int, help="The number of frames.  [default: the paper's, or what --clip has]")
@click.option("--missing", metavar="A:B,C:D|none", help="The frames without a signal.  [default: one half]")
@options.noise
@options.scale
@options.colour
@click.option("--batch", default=VIDEO_BATCH, help="Trajectories for the statistics.")
@options.render
@click.option("--clip", metavar="CLIP", help="Take the truth from this clip's untrained frames, not from the model.")
@_lpips
@_no_video
@_video_format
@_filmstrip
@_slice_at
@_save_arrays
@options.as_json
@job
def _video_experiment(as_json: bool, **arguments: Any) -> None:
    _run_experiment(api.video_experiment, as_json, arguments)


@output("DIR", "The folder to fill.")
@click.option("--filters", help=f"Any of {', '.join(FILTERS)}.  [default: all that apply]")
@click.option("--steps", type=int, help="The number of steps.  [default: the paper's]")
@click.option("--missing", metavar="A:B,C:D", help="The steps without an observation.")
@click.option("--batch", default=1024, help="Trajectories for the statistics.")
@_save_arrays
@options.as_json
@job
def _system_experiment(as_json: bool, **arguments: Any) -> None:
    _run_experiment(api.system_experiment, as_json, arguments)


def _add_experiments(function: Command, **helps: str) -> None:
    """Add a subcommand for each name in `helps`. They all share one function and its options."""
    parameters = click.command()(function).params
    for name, text in helps.items():
        experiment.add_command(click.Command(name, callback=function, params=parameters, help=text))


_add_experiments(
    _video_experiment,
    prediction="The signal stops half way through 256 frames.",
    generation="The signal starts half way through 1024 frames.",
)
_add_experiments(_system_experiment, oscillator="The harmonic oscillator.", pendulums="Two coupled inverted pendulums.")


class _ChoicesBetweenCommas(click.Choice):
    """One or more of the choices, as in natural,kalman."""

    def convert(self, value: Any, param: click.Parameter | None, ctx: click.Context | None) -> Any:
        convert_one = super().convert
        return ",".join(convert_one(part.strip(), param, ctx) for part in value.split(","))


@click.command()
@click.argument("clip")
@options.model
@click.option("--frames", metavar="A:B", help="[default: those after the training frames, or all]")
@options.noise
@options.missing
@click.option(
    "--filter",
    "--filters",
    "filter",
    type=_ChoicesBetweenCommas(RESTORE_FILTERS),
    multiple=True,
    default=["natural"],
    help="The filter of `restore`, or several between commas. All of them see the same noise.",
)
@options.catch_up
@options.realism
@options.scale
@options.colour
@options.still
@click.option(
    "--bitrate", type=float, metavar="KBIT", help="Use the link of `degrade --scale auto`, and compare it with codecs."
)
@_lpips
@click.option(
    "-o",
    "--output",
    "--video",
    "video",
    metavar="OUT.mp4",
    help="Also write the methods side by side, and the plots OUT-dial.png and OUT-link.png.",
)
@click.option("--folder", metavar="DIR", help="Also write the videos, figures and tables of `compare` there.")
@_video_format
@_filmstrip
@_slice_at
@click.option("--fps", type=float, help="Frames per second.  [default: the clip's, or the model's if it states none]")
@options.value_range
@options.as_json
@job
def evaluate(as_json: bool, filter: tuple[str, ...], **arguments: Any) -> None:
    """Score restoration on held-out frames or a later clip, beside simple methods."""
    result = api.evaluate(filter=",".join(filter), **arguments)
    _print_result(result, as_json, research_messages.evaluation_summary(result))
    if arguments["video"]:
        from ..jobs.evaluate import plot_of

        plots = [plot_of(arguments["video"], name) for name in ("dial", "link") if result.get(name)]
        wrote(arguments["video"], "".join(f" and {messages.one_line(plot)}" for plot in plots))
    if arguments["folder"]:
        wrote(arguments["folder"])


# `commands.py` adds these to the `dyntex` group.
COMMANDS: tuple[click.Command, ...] = (demo, experiment, evaluate, compare)

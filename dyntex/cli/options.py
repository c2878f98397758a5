"""Options that several commands share."""

import functools
import os
from collections.abc import Callable
from typing import Any

import click

from .._support.names import (
    DEFAULT_CATCH_UP,
    DEFAULT_CRF,
    DEFAULT_NOISE,
    DEFAULT_REALISM,
    INPUT_FORMATS,
    RENDERINGS,
    RESTORE_FILTERS,
)
from .._support.progress import heading, show_progress
from .messages import one_line, tell

Command = Callable[..., None]

VIDEO_SUFFIXES = ".mp4, .mov, .mkv, .webm or .gif"

model = click.option("--model", required=True, metavar="MODEL", help="A model file from `dyntex train`.")
frames = click.option("--frames", metavar="A:B", help="Use frames A up to, not including, B.")
missing = click.option("--missing", metavar="A:B,C:D", help="Frames to drop, counted from the first one used.")
noise = click.option("--noise", default=DEFAULT_NOISE, help="Sensor noise: a standard deviation in grey levels.")
crf = click.option("--crf", default=DEFAULT_CRF, help="Video quality, 0 to 51; lower is better and larger.")
realism = click.option(
    "--realism",
    type=float,
    metavar="R",
    help=f"How much detail `natural` adds, from 0 (minimum MSE) to 1 (the scene's own).  [default: {DEFAULT_REALISM}]",
)
render = click.option(
    "--render",
    type=click.Choice(RENDERINGS),
    default="natural",
    help="natural keeps to the scene's own colours; linear is the paper's affine map.",
)
scale = click.option("--scale", default=16, metavar="16|8|4|2|1", help="How many times smaller the stream is.")
colour = click.option("--colour", "--color", "colour", is_flag=True, help="Send colour, and not luma alone.")
still = click.option("--still", metavar="IMAGE", help="A full-size snapshot of the scene as it is now.")
input_format = click.option(
    "--input-format", type=click.Choice(INPUT_FORMATS), help="The format of standard input.  [default: detected]"
)
as_json = click.option("--json", "as_json", is_flag=True, help="Print JSON.")
catch_up = click.option(
    "--catch-up", default=DEFAULT_CATCH_UP, help="How many frames `natural` takes to return to the stream after a gap."
)
restore_filter = click.option(
    "--filter",
    type=click.Choice(RESTORE_FILTERS),
    default="natural",
    help="natural adds detail and keeps texture moving in gaps; kalman has the minimum MSE; the rest are the paper's.",
)


def output(metavar: str, text: str) -> Callable[[Command], Command]:
    return click.option("-o", "--output", required=True, metavar=metavar, help=text)


def _speaking() -> bool:
    return not click.get_current_context().params["quiet"] and os.environ.get("RANK", "0") == "0"


def say(text: str) -> None:
    """Print a result, unless asked to be quiet."""
    if _speaking():
        click.echo(text)


def note(text: str | None) -> None:
    if text and _speaking():
        tell(f"note: {text}")


def wrote(path: object, what: str = "") -> None:
    if _speaking():
        tell(f"Wrote {one_line(path)}{what}")


def _job_options(command: Command) -> Command:
    for option in (
        click.option("-q", "--quiet", is_flag=True, help="Print only warnings and errors."),
        click.option("--force", is_flag=True, help="Replace existing files."),
        click.option("--seed", default=0, help="The same seed gives the same result."),
        click.option("--device", default="auto", metavar="auto|cpu|cuda[:N]|mps", help="Where to compute."),
    ):
        command = option(command)
    return command


def job(command: Command) -> Command:
    """Adds --device, --seed, --force and --quiet. The device is named as the first step starts, after any refusal."""

    @functools.wraps(command)
    def wrapped(device: str, quiet: bool, **arguments: Any) -> None:
        from .._support.cores import cores, limit_threads
        from .._support.devices import pick_device

        chosen = pick_device(device)
        with show_progress(_speaking()), heading(f"Device: {chosen}"), limit_threads(cores()):
            command(device=chosen, **arguments)

    return _job_options(wrapped)


def light_job(command: Command) -> Command:
    """The same options, for a command that does without torch."""

    @functools.wraps(command)
    def wrapped(quiet: bool, **arguments: Any) -> None:
        with show_progress(_speaking()):
            command(**arguments)

    return _job_options(wrapped)

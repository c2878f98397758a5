"""The options that several commands share, and the printing that `--quiet` turns off.

Each name at the top is a decorator that adds one option. A job is a command that computes and writes files. In the help
texts, `natural` is the default method of restoration, and the stream is the small video that a camera sends.
The paper is Freirich et al. (2023), which introduced the Perceptual Kalman Filter.
"""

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

VIDEO_SUFFIXES = ".mp4, .mov, .mkv, .webm, .gif, .npy, or NAME/ for a folder of PNGs"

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
value_range = click.option(
    "--value-range",
    metavar="LOW:HIGH",
    help="The stored values of black and white, for frames of more than 8 bits.  [default: the model's, or as found]",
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
    """Return the required option `-o`, with this placeholder and this help."""
    return click.option("-o", "--output", required=True, metavar=metavar, help=text)


def _is_verbose() -> bool:
    """Tell whether to print results and progress. Under torchrun only the first rank does."""
    return not click.get_current_context().params["quiet"] and os.environ.get("RANK", "0") == "0"


def say(text: str) -> None:
    """Print a result on standard output, unless `--quiet` was given."""
    if _is_verbose():
        click.echo(text)


def note(text: str | None) -> None:
    """Print a remark on standard error, if there is one, unless `--quiet` was given."""
    if text and _is_verbose():
        tell(f"note: {text}")


def wrote(path: object, what: str = "") -> None:
    """Name the file that was written, followed by `what`, on standard error, unless `--quiet` was given."""
    if _is_verbose():
        tell(f"Wrote {one_line(path)}{what}")


def _job_options(command: Command) -> Command:
    """Add `--device`, `--seed`, `--force` and `--quiet` to a command."""
    for option in (
        click.option("-q", "--quiet", is_flag=True, help="Print only warnings and errors."),
        click.option("--force", is_flag=True, help="Replace existing files."),
        click.option("--seed", default=0, help="The same seed gives the same result."),
        click.option("--device", default="auto", metavar="auto|cpu|cuda[:N]|mps", help="Where to compute."),
    ):
        command = option(command)
    return command


def job(command: Command) -> Command:
    """Decorate a command that computes with torch, and give it `--device`, `--seed`, `--force` and `--quiet`.

    The command gets the chosen `torch.device`, and runs with no more threads than the process has cores. The device is
    printed only when the first step starts, so that a refusal stays one line.
    """

    @functools.wraps(command)
    def wrapped(device: str, quiet: bool, **arguments: Any) -> None:
        from .._support.cores import cores, limit_threads
        from .._support.devices import pick_device

        chosen = pick_device(device)
        with show_progress(_is_verbose()), heading(f"Device: {chosen}"), limit_threads(cores()):
            command(device=chosen, **arguments)

    return _job_options(wrapped)


def light_job(command: Command) -> Command:
    """Give a command the same options as `job` does, without importing torch."""

    @functools.wraps(command)
    def wrapped(quiet: bool, **arguments: Any) -> None:
        with show_progress(_is_verbose()):
            command(**arguments)

    return _job_options(wrapped)

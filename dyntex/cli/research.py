"""The commands that compare methods: `evaluate`, `experiment` and `demo`."""

import json
from typing import Any

import click

import dyntex as api

from .._support.names import FILTERS, VIDEO_BATCH, VIDEO_FILTERS
from . import messages, options, research_messages
from .options import job, note, output, say, wrote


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


@click.group()
def experiment() -> None:
    """Run one of the paper's four experiments."""


@click.argument("model")
@output("DIR", "The folder to fill.")
@click.option("--filters", default=",".join(VIDEO_FILTERS), help=f"Any of {', '.join(FILTERS)}.")
@options.noise
@click.option("--batch", default=VIDEO_BATCH, help="Trajectories for the statistics.")
@options.render
@click.option(
    "--clip", metavar="CLIP", help="Take the truth from this clip's untrained frames, and not from the model."
)
@job
def _video_experiment(**arguments: Any) -> None:
    say(research_messages.experiment_summary(api.video_experiment(_command_name(), **arguments)))
    wrote(arguments["output"])


@output("DIR", "The folder to fill.")
@click.option("--filters", help=f"Any of {', '.join(FILTERS)}.  [default: all that apply]")
@click.option("--batch", default=1024, help="Trajectories for the statistics.")
@job
def _system_experiment(**arguments: Any) -> None:
    say(research_messages.experiment_summary(api.system_experiment(_command_name(), **arguments)))
    wrote(arguments["output"])


def _command_name() -> str:
    return str(click.get_current_context().command.name)


def _add_experiments(function: options.Command, **helps: str) -> None:
    parameters = click.command()(function).params
    for name, text in helps.items():
        experiment.add_command(click.Command(name, callback=function, params=parameters, help=text))


_add_experiments(
    _video_experiment,
    prediction="The signal stops half way through 256 frames.",
    generation="The signal starts half way through 1024 frames.",
)
_add_experiments(_system_experiment, oscillator="The harmonic oscillator.", pendulums="Two coupled inverted pendulums.")


@click.command()
@click.argument("clip")
@options.model
@click.option("--frames", metavar="A:B", help="[default: those after the training frames, or all]")
@options.noise
@options.missing
@options.restore_filter
@options.catch_up
@options.realism
@options.scale
@options.colour
@options.still
@click.option(
    "--bitrate", type=float, metavar="KBIT", help="Use the link of `degrade --scale auto`, and compare it with codecs."
)
@click.option(
    "-o",
    "--output",
    "--video",
    "video",
    metavar="OUT.mp4",
    help="Also write the methods side by side, and the plots OUT-dial.png and OUT-link.png.",
)
@options.as_json
@job
def evaluate(as_json: bool, **arguments: Any) -> None:
    """Score restoration on held-out frames or a later clip, beside simple methods."""
    result = api.evaluate(**arguments)
    click.echo(json.dumps(result, indent=2) if as_json else research_messages.evaluation_summary(result))
    if arguments["video"]:
        from ..jobs.evaluate import plot_of

        plots = [plot_of(arguments["video"], name) for name in ("dial", "link") if result.get(name)]
        wrote(arguments["video"], "".join(f" and {messages.one_line(plot)}" for plot in plots))


# `commands.py` adds these to the `dyntex` group.
COMMANDS: tuple[click.Command, ...] = (demo, experiment, evaluate)

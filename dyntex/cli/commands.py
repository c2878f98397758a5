"""The `dyntex` group of commands. Each command is a thin layer over one public function.

A command's docstring is its help. `research.py` has the commands that compare methods.
"""

import json
from typing import Any

import click

import dyntex as api

from .._support.files import check_output
from .._support.names import DEFAULT_FILLER_LIMIT, FILTERS, PIXEL_FORMATS, SYNTHESIS_REALISM
from . import messages, options, pipes, research
from .options import job, note, output, say, wrote


@click.group(context_settings={"help_option_names": ["-h", "--help"], "show_default": True, "max_content_width": 100})
@click.version_option(package_name="dyntex-pkf")
def dyntex() -> None:
    """Learn a dynamic texture from a clip, and restore video of it with perceptual Kalman filters."""


for _command in research.COMMANDS:
    dyntex.add_command(_command)


@dyntex.command()
@click.argument("clip", nargs=-1, required=True)
@output("MODEL", "The .safetensors file to write.")
@click.option(
    "--size",
    metavar="N|WxH|full",
    help="Multiples of 16, or the clip's own frame.  [default: a centre square of 512, or what the clip allows]",
)
@click.option("--factors", type=int, help="[default: 128, or what the clip supports]")
@options.frames
@click.option("--solver", type=click.Choice(["fast", "sklearn"]), default="fast", help="sklearn is the slow reference.")
@click.option("--fps", type=float, help="Frames per second.  [default: the clip's; 30 for images]")
@click.option("--detail/--no-detail", default=True, help="Also learn what the factors miss, which `restore` needs.")
@click.option(
    "--exclude",
    multiple=True,
    metavar="X,Y,W,H",
    help="A region, in the clip's pixels, where nothing may be made up, such as a burnt-in clock. May be repeated.",
)
@click.option(
    "--value-range",
    metavar="LOW:HIGH",
    help="The stored values of black and white, for frames of more than 8 bits.  [default: found from the clip]",
)
@click.option("--full-precision", is_flag=True, help="Do not round a large model; its file is five times the size.")
@job
def train(clip: tuple[str, ...], output: str, force: bool, **arguments: Any) -> None:
    """Learn a model from clips of one fixed camera.

    Each CLIP is a video file, a TIFF stack, a .npy file, a folder of images, or a folder of a recorder's segments.
    """
    from ..video.reading.folders import files_of

    check_output(output, force, files_of(*clip))
    model = api.TextureModel.fit(clip, **arguments)
    model.save(output, force=force)
    model_info = model.info()
    say(messages.model_summary(model_info))
    note(messages.what_to_expect(model_info))
    if arguments["size"] is None:
        note(messages.cropping(model_info, "--size full keeps the whole picture"))
    wrote(output)


@dyntex.command()
@click.argument("model", required=False)
@click.option(
    "--device", metavar="auto|cpu|cuda[:N]|mps", help="Without MODEL, the device to describe.  [default: auto]"
)
@options.as_json
def info(model: str | None, device: str | None, as_json: bool) -> None:
    """Check a model file and describe it, or describe the installation.

    Without MODEL, this prints the versions, the device and the torch build in use, and what slows dyntex down here.
    """
    if model is None:
        details, summarise = api.info(device or "auto"), messages.installation_summary
    elif device is not None:
        raise click.UsageError("--device describes the installation, so give it without MODEL")
    else:
        details, summarise = api.TextureModel.load(model).info(), messages.model_summary
    click.echo(json.dumps(details, indent=2) if as_json else summarise(details))


@dyntex.command()
@click.argument("clip")
@options.model
@output("LOW.mkv", "The stream to write: .mkv, .npy, NAME/ for a folder of PNGs, or - for standard output.")
@options.frames
@click.option("--noise", type=float, help="Sensor noise to add, in grey levels.  [default: 10; 0 with --scale auto]")
@options.missing
@click.option(
    "--scale",
    default="16",
    metavar="16|8|4|2|1|auto",
    help="How many times smaller the stream is. auto spends --bitrate as it judges best.",
)
@options.colour
@options.input_format
@click.option(
    "--bitrate", type=float, metavar="KBIT", help="Compress to this many kbit/s, with no delay.  [default: lossless]"
)
@click.option("--fps", type=float, help="Frames per second.  [default: the clip's; 30 for images; else the model's]")
@options.value_range
@options.light_job
def degrade(clip: str, output: str, scale: str, **arguments: Any) -> None:
    """Make the small, noisy stream from a clip: the sender's end of a link.

    CLIP may be - for standard input: Matroska, MPEG-TS, NUT, H.264, H.265, MJPEG, or raw rgb24 frames of the model's
    size. MODEL may be a file with what `dyntex info --json` prints.
    """
    chosen = int(scale) if scale.isdecimal() else scale
    with pipes.recording(clip, output):
        frames = api.degrade(pipes.source(clip), output=pipes.sink(output), scale=chosen, **arguments)
    wrote(pipes.name(output), f": {frames} frames")


@dyntex.command()
@click.argument("low")
@options.model
@output("OUT.mp4", f"The video to write: {options.VIDEO_SUFFIXES}; or - for raw rgb24 frames on standard output.")
@options.restore_filter
@options.realism
@click.option("--noise", type=float, help="Sensor noise in grey levels.  [default: estimated]")
@options.missing
@options.catch_up
@options.crf
@options.still
@options.frames
@click.option("--mark-gaps", is_flag=True, help="Label each invented frame with the seconds since the last real one.")
@click.option("--log", metavar="FILE", help="Append gaps, restarts, stills, warnings and the fit, as JSON Lines.")
@click.option(
    "--filler-limit",
    default=DEFAULT_FILLER_LIMIT,
    metavar="SECONDS",
    help="How long a recorder's flat or frozen frames are taken for an outage. After that they are shown.",
)
@click.option("--keep-filler", is_flag=True, help="Always show flat and frozen frames, as --filler-limit 0 does.")
@click.option("--realtime", is_flag=True, help="When LOW is -, keep the frame rate by the clock, through any stall.")
@click.option(
    "--segment", type=float, metavar="SECONDS", help="When LOW is -, cut the recording into files named by time."
)
@options.input_format
@click.option(
    "--pixel-format", type=click.Choice(PIXEL_FORMATS), default="gray", help="The format of raw frames, when LOW is -."
)
@click.option("--fps", type=float, help="Frames per second.  [default: the stream's, or the model's if it states none]")
@options.value_range
@job
def restore(low: str, output: str, **arguments: Any) -> None:
    """Restore a low-resolution video of the model's scene.

    LOW is a video file, a folder of a recorder's segments or of images, a TIFF stack, a .npy file, or - for standard
    input. It may be grey or colour, and of any size up to the model's. Ctrl-C keeps the frames that are finished.

    With every filter, detail that is finer than the stream comes from training or from the last still, and is no
    evidence. To take measurements, use --filter kalman.
    """
    with pipes.recording(low, output):
        done = api.restore(pipes.source(low), output=pipes.sink(output), **arguments)
    name = f"segments of {output}" if arguments["segment"] else pipes.name(output)
    wrote(name, messages.restore_summary(done, estimated=arguments["noise"] is None))


@dyntex.command()
@click.argument("model")
@output("OUT.mp4", f"The video to write: {options.VIDEO_SUFFIXES}.")
@click.option("--steps", type=int, help="Frames to make.  [default: 300, or all the steps of --latents]")
@click.option("--latents", metavar="STATES", help="Render these states, as `dyntex filter` writes them: .npy or CSV.")
@click.option("--sequence", type=int, metavar="N", help="Of a batch of --latents, render only this one, from 0.")
@click.option("--loop", is_flag=True, help="Make the last frame lead on to the first.")
@options.render
@click.option(
    "--realism",
    type=float,
    metavar="R",
    help=f"How much moving detail to add, from 0 to 1.  [default: {SYNTHESIS_REALISM}; 0 with --render linear or "
    "--latents]",
)
@options.crf
@job
def synthesize(**arguments: Any) -> None:
    """Make new video from a model, or render given latent states."""
    api.synthesize(**arguments)
    wrote(arguments["output"])


@dyntex.command("filter")
@click.argument("system")
@click.argument("observations")
@output("STATES", "The file to write: CSV if it ends in .csv or .tsv, else .npy.")
@click.option("--filter", type=click.Choice(FILTERS), default="kalman", help="The filter to run.")
@options.noise
@click.option("--chunk", type=int, help="Sequences held at a time.  [default: by free memory]")
@click.option("--inputs", metavar="FILE", help="Known inputs for the system's control matrix, a row for each step.")
@click.option("--columns", metavar="A,B", help="A table's columns of data, by name or by position from 1.")
@click.option(
    "--header/--no-header", default=None, help="Whether a table's first row holds names.  [default: as it looks]"
)
@job
def filter_command(system: str, noise: float, **arguments: Any) -> None:
    """Filter a batch of observations.

    SYSTEM is an .npz or MATLAB .mat file with A, Q, C, R and P0, or a texture model, to which --noise applies.
    OBSERVATIONS is an .npy file, batch x steps x m or steps x m, with NaN for missing data, or CSV with a row for
    each step and empty cells for missing data. Under torchrun, ranks share the batch.
    """
    from ..filters.system.file import is_system_file

    if is_system_file(system):
        if click.get_current_context().get_parameter_source("noise") != click.core.ParameterSource.DEFAULT:
            raise click.UsageError("--noise applies to a texture model; this system has its own R")
        shape = api.filter_file(system, **arguments)
    else:
        check_output(arguments["output"], arguments["force"], [system])
        shape = api.filter_file(api.TextureModel.load(system).system(noise), **arguments)
    wrote(arguments["output"], f": states of shape {shape}")

"""Small clips for tests, written and read by plain ffmpeg."""

import subprocess

import imageio_ffmpeg
import numpy as np
from scipy.ndimage import gaussian_filter

import dyntex

FFMPEG = imageio_ffmpeg.get_ffmpeg_exe()
LUMA = np.array([0.299, 0.587, 0.114])


def ffmpeg(*arguments, data=None):
    done = subprocess.run([FFMPEG, "-v", "error", "-y", *map(str, arguments)], input=data or b"", capture_output=True)
    assert done.returncode == 0, done.stderr.decode()
    return done.stdout


def backdrop(width, height, seed=0, blur=4):
    rng = np.random.default_rng(seed)
    field = gaussian_filter(
        rng.standard_normal((height, width, 1)) + 0.4 * rng.standard_normal((height, width, 3)), (blur, blur, 0)
    )
    return 125 + 28 * field / field.std()


def waves(frames, width, height, seed=0):
    """A fixed backdrop whose lower part is crossed by 30 waves of wandering phase."""
    rng = np.random.default_rng(seed + 100)
    rows, columns = np.mgrid[:height, :width]
    k = rng.uniform(-0.16, 0.16, (30, 2))
    phase = np.cumsum(rng.uniform(0.05, 0.3, 30) + 0.12 * rng.standard_normal((frames, 30)), 0) + rng.uniform(0, 7, 30)
    patterns = np.exp(1j * (k[:, :1] * rows.ravel() + k[:, 1:] * columns.ravel()))
    surface = (np.exp(1j * phase) @ patterns).real.reshape(frames, height, width, 1)
    moving = 6 * surface * np.clip((rows / height - 0.25) * 6, 0, 1)[..., None] * [0.7, 1, 1.2]
    return np.rint(backdrop(width, height, seed) + moving).clip(0, 255).astype(np.uint8)


def write_video(path, frames, *options, fps=30):
    """Lossless unless `options` say otherwise. Frames are RGB, or grey without the last dimension."""
    size, kind = f"{frames.shape[2]}x{frames.shape[1]}", "rgb24" if frames.ndim == 4 else "gray"
    source = ["-f", "rawvideo", "-pix_fmt", kind, "-s", size, "-r", fps, "-i", "-"]
    ffmpeg(*source, *(options or ["-c:v", "ffv1"]), f"file:{path}", data=frames.tobytes())
    return path


def read_video(path, width, height, kind="rgb24"):
    exact = ["-sws_flags", "bicubic+accurate_rnd+full_chroma_int", "-fps_mode", "passthrough"]
    data = ffmpeg("-i", f"file:{path}", *exact, "-f", "rawvideo", "-pix_fmt", kind, "-")
    if kind == "gray16le":
        return np.frombuffer(data, "<u2").reshape(-1, height, width) / 257
    return np.frombuffer(data, np.uint8).reshape(-1, height, width, 3).astype(float)


def header(path):
    return subprocess.run([FFMPEG, "-hide_banner", "-i", f"file:{path}"], capture_output=True, text=True).stderr


def block_luma(frames):
    count, height, width, _ = frames.shape
    return (frames @ LUMA).reshape(count, height // 16, 16, width // 16, 16).mean((2, 4))


def rms(difference):
    return float(np.sqrt(np.mean(np.square(np.asarray(difference, float)))))


def step_sizes(frames):
    return np.array([rms(change) for change in np.diff(np.asarray(frames, float), axis=0)])


def psnr(a, b):
    return 20 * np.log10(255 / rms(np.asarray(a, float) - b))


def shrunk(frames, scale):
    count, height, width, _ = frames.shape
    return frames.reshape(count, height // scale, scale, width // scale, scale, 3).mean((2, 4))


def noisy(values, noise=2, seed=0):
    return values + noise * np.random.default_rng(seed).standard_normal(values.shape)


def live(model, observations, gap=range(0), **options):
    restorer = dyntex.Restorer(model, **{"noise": 2} | options)
    return np.stack([restorer.step(None if k in gap else y) for k, y in enumerate(observations)]).astype(float)


def ripples(frames, side, seed=0, slowness=0):
    """`waves` with drifting ripples on them, far finer than a block. The top quarter is still."""
    rng = np.random.default_rng(seed)
    field = gaussian_filter(rng.standard_normal((frames, side, side)), (1.5 + slowness, 1, 1.5), mode="wrap")
    field = np.stack([np.roll(frame, k // (1 + slowness), 1) for k, frame in enumerate(field)])
    field[:, : side // 4] = 0
    base = waves(frames, side, side, seed).astype(float)
    if slowness:
        places = np.arange(frames) / (1 + slowness)
        share = (places % 1)[:, None, None, None]
        base = (1 - share) * base[places.astype(int)] + share * base[places.astype(int) + 1]
    return np.rint(base + 8 * field[..., None] / field.std()).clip(0, 255).astype(np.uint8)


def octave_ratios(video, truth):
    """Detail and flicker against the truth's, finest octave first, from a Gaussian pyramid."""

    def strengths(levels):
        found = []
        for _ in range(5):
            blurred = gaussian_filter(levels, (0, 1, 1))
            found.append(rms(levels - blurred))
            levels = blurred[:, ::2, ::2]
        return np.array(found)

    shown, true = video @ LUMA, truth @ LUMA
    detail = strengths(shown - shown.mean(0)) / strengths(true - true.mean(0))
    return detail, strengths(np.diff(shown, axis=0)) / strengths(np.diff(true, axis=0))


def traffic(frames, width, height, every=40):
    """A sharp, still scene that a striped car crosses now and then. The first comes at frame 0."""
    still = (backdrop(width, height) + backdrop(width, height, seed=5, blur=1)) / 2
    still[: height // 5] = (150, 170, 200)  # the sky
    video = np.repeat(still[None], frames, 0)
    stripes = np.where(np.arange(16) // 2 % 2, 250, 170)[:, None, None]
    for k in range(frames):
        left = k % every * width // 12 - 24
        video[k, height // 2 : height // 2 + 16, max(left, 0) : max(left + 24, 0)] = stripes
    return video.round().astype(np.uint8)

"""Finding a clock that the camera has burnt into the picture, so that the user can exclude it from training.

The last digit of a clock changes sharply at the same moment of every second, and rests in between. Each second of the
clip is tested for that on its own, so a few large events that happen to be whole seconds apart are not enough.

A *sample* is the mean of 4x4 pixels, and a *tick* is one such change of a sample. A *phase* is a frame's place within
its second.
"""

from fractions import Fraction

import numpy as np
from scipy import ndimage

from .regions import Region

_MIN_SECONDS = 3  # A shorter clip has too few ticks to tell a clock from chance.
_MAX_SECONDS = 20  # More of the clip would only cost time.
_MIN_FPS = 4  # At a lower rate there are too few frames between ticks in which to see the clock rest.
# A tick may come this share of a second early or late. A wider window admits more chance events, and a narrower one
# loses a clock whose frames are unevenly timed.
_TICK_WINDOW = 1 / 5
# A tick changes a sample by more than this many grey levels. A lower limit would count the pulse of a codec's key
# frames, and a higher one would miss thin digits.
_MIN_TICK_LEVELS = 8
# A tick is this many times larger than any other change of that sample in the same second. Waves often reach a lower
# ratio, and a clock that is drawn over waves does not reach a higher one.
_TICK_CONTRAST = 4.0
# A sample must tick in this share of the seconds, and at least this often. Not every digit differs from the last in
# every place, so a larger share would miss clocks. A smaller one would be reached by chance.
_MIN_TICKING_SHARE = 0.65
_MIN_TICKS = 3
# A digit's height is at most this share of the frame's, or this many samples if that is more. A taller ticking area is
# taken for the effect of a codec that sends a key frame once a second.
_MAX_DIGIT_SHARE = 0.15
_MAX_DIGIT_SAMPLES = 6
_MIN_DIGIT_SAMPLES = 2  # One ticking sample is often chance, and small digits have no more than two.
# The line of text reaches this many digit heights to each side, which is enough for a date and a time.
_LINE_LENGTH = 16


def find_clock(frames: np.ndarray, fps: Fraction, size: tuple[int, int]) -> Region | None:
    """Return the line of text around a small place that ticks once a second, or None if there is no such place.

    `frames` are uint8 RGB at quarter resolution, (frames, 3, rows, columns). The region is in the pixels of a frame
    whose (width, height) is `size`.
    """
    seconds = min(int((len(frames) - 1) / fps), _MAX_SECONDS)
    if round(fps) < _MIN_FPS or seconds < _MIN_SECONDS:
        return None
    ticking = _ticking_samples(frames[:, 1], fps, seconds)  # Green stands in for luma.
    labels, found = ndimage.label(ndimage.binary_dilation(ticking))
    if not found:
        return None
    # The digit is the largest cluster. It must hold most of the ticking samples, or the picture ticks in many places.
    sizes = np.bincount(labels[ticking])
    down, across = ndimage.find_objects(labels)[int(sizes.argmax()) - 1]
    rows, columns = ticking.shape
    tall = down.stop - down.start
    if sizes.max() < max(_MIN_DIGIT_SAMPLES, ticking.sum() / 2) or tall > max(
        _MAX_DIGIT_SHARE * rows, _MAX_DIGIT_SAMPLES
    ):
        return None
    width, height = size
    left = max(0, across.start - _LINE_LENGTH * tall) * width // columns
    right = min(columns, across.stop + _LINE_LENGTH * tall) * width // columns
    top = max(0, down.start - 1) * height // rows
    bottom = min(rows, down.stop + 1) * height // rows
    return Region(left, top, right - left, bottom - top)


def _ticking_samples(grey: np.ndarray, fps: Fraction, seconds: int) -> np.ndarray:
    """Mark the samples of uint8 (frames, rows, columns) that tick at one moment in most of the first `seconds`.

    A window of consecutive phases is tried at every start. In it, a sample's tick is the smaller of its largest change
    between two frames (`inside`) and its net change (`lasting`). That is compared with its largest change in the rest
    of the second (`outside`). The result is the mask (rows, columns) of the window with the most ticking samples.
    """
    phases = int(fps)
    window = max(1, round(_TICK_WINDOW * phases))
    ticks = np.zeros((phases, *grey.shape[1:]), np.uint8)  # This counts them for each start of the window.
    for second in range(seconds):
        first = int(second * fps)
        steps = np.diff(grey[first : first + phases + 1].astype(np.int16), axis=0)
        # Entry p of each array is over a run of steps that starts at p, and wraps around the second.
        lasting = np.abs(ndimage.correlate1d(steps, np.ones(window), 0, mode="wrap", origin=-(window // 2)))
        inside, outside = (
            ndimage.maximum_filter1d(np.abs(steps), length, 0, mode="wrap", origin=-(length // 2))
            for length in (window, phases - window)
        )
        tick = np.minimum(inside, lasting)  # A tick is sudden and stays, whereas a spark or a car passes.
        ticks += (tick > _MIN_TICK_LEVELS) & (tick > _TICK_CONTRAST * np.roll(outside, -window, 0))
    ticking = ticks >= max(_MIN_TICKS, _MIN_TICKING_SHARE * seconds)
    return ticking[ticking.sum((1, 2)).argmax()]  # All samples of a digit change at the same moment.

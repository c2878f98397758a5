"""Finding the frames of a training clip in which the camera moves.

Two tests are combined. Phase correlation finds pans and drifts, which shift the picture by a sample or more. A
Lucas-Kanade regression on the mean frame finds shaking, which may be much smaller than a sample. Both work on about a
hundred frames of the clip, at quarter resolution, where a sample is 4x4 pixels.

A *dynamic texture*, or just texture, is a part of the scene that always moves, such as water or leaves. The tests must
not take its motion for the camera's. The *tested* frames are one of every `stride` frames of the clip.
"""

import numpy as np
from scipy import ndimage

from .._support.ranges import runs

_MIN_SAMPLES_ACROSS = 16  # In a smaller picture, the texture's own motion looks like the camera's.
_TESTED_FRAMES = 100  # More would locate a move more exactly, and take longer.
_LAGS = (1, 4, 16)  # Tested frames are compared this many apart. The longer lags catch a slow drift.
# A change is never taken to have less variance than this, in squared grey levels. It is about that of rounding and
# compression, which would otherwise decide the tests where the picture is flat.
_VARIANCE_FLOOR = 0.3

# The height that the peak of a phase correlation must reach, where 1 is a perfect match. Foliage sways together by up
# to `_SWAY_SAMPLES`, but matches weakly, so such a small shift needs a higher peak. Lower peaks would take wind for a
# pan.
_MIN_PEAK = 0.2
_MIN_PEAK_OF_SMALL_SHIFT = 0.5
_SWAY_SAMPLES = 2
# The peak must also exceed this many times 1 / sqrt(samples), the standard deviation for unrelated pictures.
_MIN_PEAK_DEVIATIONS = 8
# A proposed shift is put to a vote of 4x4 regions. A region votes for the shift or against it if that leaves less than
# this share of the error of the other choice. With a larger share, regions of plain texture would vote at random.
_REGIONS_ACROSS = 4
_CLEAR_ERROR_SHARE = 0.6
_MIN_VOTES = 4
_MIN_MAJORITY = 6  # The shift needs this many votes for each one against. A wave that rolls in can win fewer.

# Shaking is measured in the band between Gaussian blurs of these widths, in samples. Finer detail does not change
# linearly with a shift, and coarser detail changes with the light.
_SHAKE_BAND = (0.7, 3.0)
# The share of the change that a shift explains is averaged over this many pairs of frames. With fewer, a gust of wind
# passes for shaking, and with more, a short spell of it is missed.
_SHAKE_WINDOW = 15
# The camera shakes where that average exceeds `_MIN_SHAKE_SHARE` + `_CHANCE_SAMPLES` / (samples in a picture). The
# second term allows for what a shift explains by chance in a small picture. Fixed cameras stayed under the sum on
# eleven real clips, among them wheat in the wind. A shake of one pixel gives 0.1 to 0.4.
_MIN_SHAKE_SHARE = 0.06
_CHANCE_SAMPLES = 25
# The mean of fewer frames than this still shows the texture, whose sway then looks like shaking. The limit is raised in
# proportion for such a clip.
_FRAMES_TO_AVERAGE_TEXTURE = 60
# A smaller shift, in samples, does no harm. It is a tenth of a pixel, and may be all that changes in a calm scene.
_MIN_SHAKE_SAMPLES = 0.025


def moving_frames(frames: np.ndarray) -> np.ndarray:
    """Return a flag for each of the uint8 RGB `frames` (frames, 3, rows, columns), which is set if the camera moves."""
    count, _, rows, columns = frames.shape
    if min(rows, columns) < _MIN_SAMPLES_ACROSS:
        return np.zeros(count, bool)
    grey = frames[:, 1]  # Green stands in for luma.
    stride = max(2, count // _TESTED_FRAMES)
    return _panning_frames(grey, stride) | _shaking_frames(grey, stride)


def _panning_frames(grey: np.ndarray, stride: int) -> np.ndarray:
    """Flag the frames between two tested ones if phase correlation proposes a shift and the regions agree with it."""
    flags = np.zeros(len(grey), bool)
    tested = np.arange(0, len(grey), stride)
    pictures = grey[tested].astype(np.float32)
    rows, columns = pictures.shape[1:]
    window = np.outer(np.hanning(rows), np.hanning(columns)).astype(np.float32) ** 0.5
    phases = np.fft.rfft2((pictures - pictures.mean((1, 2), keepdims=True)) * window)
    phases /= np.abs(phases) + 1e-3  # The constant avoids dividing by zero at a frequency that a picture lacks.
    for lag in _LAGS:
        for first in range(len(tested) - lag):
            last = first + lag
            span = slice(tested[first], tested[last] + 1)
            if not flags[span.start + 1 : span.stop - 1].any():  # Otherwise a shorter lag has located the move.
                shift = _likely_shift(np.fft.irfft2(phases[last] * phases[first].conj(), (rows, columns)))
                flags[span] |= shift is not None and _regions_agree(pictures[first], pictures[last], shift)
    return flags


def _likely_shift(correlation: np.ndarray) -> np.ndarray | None:
    """Return the (down, right) shift at which a phase correlation peaks, if it is clearly higher there than at zero.

    The peak must be more than twice the correlation at zero shift, and pass the limits above. Otherwise the result is
    None. The shift is in samples, and is taken between minus and plus half of each side, since the correlation wraps.
    """
    sides = np.array(correlation.shape)
    shift = (np.array(np.unravel_index(correlation.argmax(), correlation.shape)) + sides // 2) % sides - sides // 2
    least = _MIN_PEAK if np.abs(shift).max() > _SWAY_SAMPLES else _MIN_PEAK_OF_SMALL_SHIFT
    least = max(least, _MIN_PEAK_DEVIATIONS / correlation.size**0.5, 2 * correlation[0, 0])
    return shift if correlation.max() > least else None


def _regions_agree(before: np.ndarray, after: np.ndarray, shift: np.ndarray) -> bool:
    """Return whether the whole picture has shifted.

    A wave that rolls in can win the correlation, but it leaves the horizon and the shore where they were.
    """
    overlap = tuple(slice(max(by, 0), side + min(by, 0)) for by, side in zip(shift, before.shape, strict=True))

    def errors(prediction: np.ndarray) -> np.ndarray:
        bands = np.array_split((after - prediction)[overlap], _REGIONS_ACROSS)
        regions = [region for band in bands for region in np.array_split(band, _REGIONS_ACROSS, 1)]
        return np.array([region.var() for region in regions]) + _VARIANCE_FLOOR

    if_fixed = errors(before)
    if_shifted = errors(np.roll(before, shift, (0, 1)))
    votes_for = np.count_nonzero(if_shifted < _CLEAR_ERROR_SHARE * if_fixed)
    votes_against = np.count_nonzero(if_fixed < _CLEAR_ERROR_SHARE * if_shifted)
    return bool(votes_for >= _MIN_VOTES and votes_for > _MIN_MAJORITY * votes_against)


def _shaking_frames(grey: np.ndarray, stride: int) -> np.ndarray:
    """Flag the stretches in which a shift of the mean frame explains much of the change between tested frames.

    A shaking camera is at times back where it was, so single pairs of frames would flag only parts of a shaky stretch.
    A stretch therefore starts from a running mean above the limit, and reaches as far as that stays above half of it.
    """
    starts = np.arange(0, len(grey) - stride + 1, stride)
    tested = starts + np.random.default_rng(0).integers(stride, size=len(starts))  # Even steps could miss a vibration.
    shares = _shares_explained_by_shift(grey[tested].astype(np.float32))
    limit = _MIN_SHAKE_SHARE * max(1, _FRAMES_TO_AVERAGE_TEXTURE / len(grey)) + _CHANCE_SAMPLES / grey[0].size
    running = ndimage.uniform_filter1d(shares, _SHAKE_WINDOW, mode="reflect")
    flags = np.zeros(len(grey), bool)
    for start, stop in runs(running > limit / 2):
        clear = start + np.flatnonzero(shares[start:stop] > limit)
        if running[start:stop].max() > limit and len(clear):
            # The running mean spills over, so the stretch is cut to its clear pairs, unless it reaches the clip's end.
            first = tested[clear[0]] if start else 0
            last = tested[clear[-1] + 1] if stop < len(shares) else len(grey)
            flags[first : last + 1] = True
    return flags


def _shares_explained_by_shift(pictures: np.ndarray) -> np.ndarray:
    """Return the share of the change from each picture to the next that is a shift of the scene's fixed structure.

    A small shift s changes a picture by g s, where g is the gradient of the mean picture. s is fitted by weighted least
    squares (Lucas and Kanade, 1981), with each sample weighted by the inverse of its usual change. A flowing texture
    leaves no trace in the mean picture, so its motion is not explained.
    """
    fine, coarse = (ndimage.gaussian_filter(pictures, (0, width, width)) for width in _SHAKE_BAND)
    band = fine - coarse
    changes = np.diff(band, axis=0)
    # A sample's usual change is its mean square change, averaged over the 3x3 samples around it.
    weights = 1 / (ndimage.uniform_filter(np.square(changes).mean(0), 3) + _VARIANCE_FLOOR).ravel()
    gradients = np.stack(np.gradient(band.mean(0))).reshape(2, -1)
    changes = changes.reshape(len(changes), -1)
    products = changes @ (gradients * weights).T
    shifts = products @ np.linalg.pinv((gradients * weights) @ gradients.T)
    # The share is the regression's weighted R^2. The constant avoids 0 / 0 for two equal pictures.
    shares = (shifts * products).sum(1) / (np.square(changes) @ weights + 1e-6)
    return shares * (np.linalg.norm(shifts, axis=1) > _MIN_SHAKE_SAMPLES)

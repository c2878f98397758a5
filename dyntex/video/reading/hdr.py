"""Tone mapping video of high dynamic range (PQ or HLG) to ordinary grey levels.

The signal is turned into light by the curves of ITU-R BT.2100, which are written out here because PyAV's wheels have
no zscale filter. Light is measured in units of ordinary white, 100 nits. It is kept as it is up to a knee, is
compressed smoothly above it so that the peak becomes white, and is then encoded with a display's gamma.
"""

from functools import cache

import numpy as np

_PQ, _HLG = 16, 18  # ITU-T H.273 gives the two transfer characteristics these numbers.
HDR_TRANSFERS = (_PQ, _HLG)

_WHITE_NITS = 100
_KNEE = 0.5  # Light up to this is unchanged. A higher knee flattens highlights, and a lower one dims the mid-tones.
_PEAK = 10.0  # This much light becomes white. A lower peak clips highlights, and a higher one leaves them grey.
_DISPLAY_GAMMA = 2.4
_BT2020_TO_BT709 = np.array(
    [[1.660491, -0.587641, -0.072850], [-0.124550, 1.132900, -0.008349], [-0.018151, -0.100579, 1.118730]], np.float32
)


def _pq_nits(signal: np.ndarray) -> np.ndarray:
    """Apply the perceptual quantiser's electro-optical transfer function, in the letters of BT.2100."""
    m1, m2, c1, c2, c3 = 1305 / 8192, 2523 / 32, 107 / 128, 2413 / 128, 2392 / 128
    peak_nits = 10_000
    power = signal ** (1 / m2)
    return peak_nits * (np.maximum(power - c1, 0) / (c2 - c3 * power)) ** (1 / m1)


def _hlg_nits(signal: np.ndarray) -> np.ndarray:
    """Invert the hybrid log-gamma curve of BT.2100, and apply the reference display's gamma to each channel."""
    a, b, c = 0.17883277, 0.28466892, 0.55991073
    peak_nits, system_gamma = 1000, 1.2
    scene_light = np.where(signal <= 0.5, signal**2 / 3, (np.exp((signal - c) / a) + b) / 12)
    return peak_nits * scene_light**system_gamma


@cache
def _light_table(highest_code: int, transfer: int) -> np.ndarray:
    """Return the displayed light, in units of white, for each 16-bit code."""
    signal = np.minimum(np.arange(2**16) / highest_code, 1)
    nits = _pq_nits(signal) if transfer == _PQ else _hlg_nits(signal)
    return (nits / _WHITE_NITS).astype(np.float32)


def tone_map(codes: np.ndarray, highest_code: int, transfer: int, wide_gamut: bool) -> np.ndarray:
    """Map uint16 RGB (..., 3), whose signal is 1 at `highest_code`, to float32 grey levels from 0 to 255.

    `wide_gamut` says that the primaries are those of BT.2020. A pixel's brightest channel x, if it is above the knee k,
    becomes k + d / (1 + d (1 / (1 - k) - 1 / (peak - k))), where d = x - k. This Moebius curve leaves the knee with
    slope 1, and reaches 1 at the peak. The other channels are scaled by the same factor, which keeps the hue.
    """
    light = _light_table(highest_code, transfer)[codes]
    if wide_gamut:
        light = light @ _BT2020_TO_BT709.T
    red, green, blue = np.moveaxis(light, -1, 0)
    brightest = np.maximum(np.maximum(red, green), np.maximum(blue, _KNEE))
    above = brightest - _KNEE
    mapped = _KNEE + above / (1 + above * (1 / (1 - _KNEE) - 1 / (_PEAK - _KNEE)))
    return 255 * np.clip(light * (mapped / brightest)[..., None], 0, 1) ** (1 / _DISPLAY_GAMMA)

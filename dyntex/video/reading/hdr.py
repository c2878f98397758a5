"""Tone mapping PQ and HLG to SDR: linear up to 50 nits, then rolling off to white at 1000.

PyAV's wheels have no zscale filter, so the curves of ITU-R BT.2100 are applied here.
"""

from functools import cache

import numpy as np

_PQ, _HLG = 16, 18  # transfer characteristics, as ITU-T H.273 numbers them
HDR_TRANSFERS = (_PQ, _HLG)
_WHITE_NITS = 100
_KNEE, _PEAK = 0.5, 10.0  # in units of white
_DISPLAY_GAMMA = 2.4
_BT2020_TO_BT709 = np.array(
    [[1.660491, -0.587641, -0.072850], [-0.124550, 1.132900, -0.008349], [-0.018151, -0.100579, 1.118730]], np.float32
)


@cache
def _light(white: int, transfer: int) -> np.ndarray:
    """Displayed light, in units of white, for each 16-bit code."""
    signal = np.minimum(np.arange(2**16) / white, 1)
    if transfer == _PQ:
        power = signal ** (32 / 2523)
        nits = 10_000 * (np.maximum(power - 107 / 128, 0) / (2413 / 128 - 2392 / 128 * power)) ** (8192 / 1305)
    else:
        scene = np.where(signal <= 0.5, signal**2 / 3, (np.exp((signal - 0.55991073) / 0.17883277) + 0.28466892) / 12)
        nits = 1000 * scene**1.2
    return (nits / _WHITE_NITS).astype(np.float32)


def tone_map(codes: np.ndarray, white: int, transfer: int, wide_gamut: bool) -> np.ndarray:
    """uint16 RGB (..., 3), whose highest signal is `white`, to float32 grey levels."""
    light = _light(white, transfer)[codes]
    if wide_gamut:
        light = light @ _BT2020_TO_BT709.T
    red, green, blue = np.moveaxis(light, -1, 0)
    brightest = np.maximum(np.maximum(red, green), np.maximum(blue, _KNEE))
    # A Moebius curve that leaves the knee with slope 1, and reaches white at the peak.
    above = brightest - _KNEE
    mapped = _KNEE + above / (1 + above * (1 / (1 - _KNEE) - 1 / (_PEAK - _KNEE)))
    return 255 * np.clip(light * (mapped / brightest)[..., None], 0, 1) ** (1 / _DISPLAY_GAMMA)

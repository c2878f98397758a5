"""Saying how much of the picture the model still explains, and when that is too little."""

from torch import Tensor

from ..._support.errors import warn

_RATE = 0.1  # of the running mean, which a passing lorry should not pull down
_CHECK_EVERY = 16  # frames; a check waits for the device
_TOO_LITTLE = 0.65


class FitMonitor:
    def __init__(self) -> None:
        self.fit: Tensor | float = 1.0
        self._frame = -1
        self._observed = 0
        self._warned = False

    def skip(self) -> None:
        self._frame += 1

    def push(self, fit: Tensor) -> None:
        self._frame += 1
        self._observed += 1
        self.fit = self.fit + max(_RATE, 1 / self._observed) * (fit - self.fit)
        if not self._warned and self._observed % _CHECK_EVERY == 0 and (share := float(self.fit)) < _TOO_LITTLE:
            self._warned = True
            warn(
                f"the footage does not fit the model around frame {self._frame}: it explains {share:.0%} of the "
                "picture, and the rest is the stream, enlarged. The scene has changed, or the camera has moved too "
                "far to follow; give a still (--still), or train a new model"
            )

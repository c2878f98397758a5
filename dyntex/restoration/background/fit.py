"""Saying how much of the picture the model still explains, and when that is too little."""

from torch import Tensor

from ..._support.errors import warn

_RATE = 0.1  # of the running mean, which a passing lorry should not pull down
_CHECK_EVERY = 16  # frames; a check waits for the device
_TOO_LITTLE = 0.7
_TOO_FAR = 0.025  # of the frame; the background is moved along, but the learned motion is not


class FitMonitor:
    def __init__(self) -> None:
        self.fit: Tensor | float = 1.0
        self._frame = -1
        self._observed = 0
        self._warned = False

    def skip(self) -> None:
        self._frame += 1

    def push(self, fit: Tensor, moved: float) -> None:
        self._frame += 1
        self._observed += 1
        self.fit = self.fit + max(_RATE, 1 / self._observed) * (fit - self.fit)
        if self._warned or self._observed % _CHECK_EVERY != _CHECK_EVERY // 2:
            return
        if moved > _TOO_FAR:
            self._warn(f"the camera has moved by {moved:.0%} of the frame, too far to follow in full")
        elif self._observed > _CHECK_EVERY and (share := float(self.fit)) < _TOO_LITTLE:
            self._warn(
                f"the scene has changed or the camera has moved, and the model explains {share:.0%} of the picture"
            )

    def _warn(self, cause: str) -> None:
        self._warned = True
        warn(
            f"the footage does not fit the model around frame {self._frame}: {cause}. Where it does not fit, the "
            "stream is shown enlarged; give a still (--still), or train a new model"
        )

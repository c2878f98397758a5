"""Saying how much of the picture the model still explains, and when that is too little."""

from torch import Tensor

from ..._support.errors import warn

_SECONDS = 0.3  # between checks, each of which waits for the device, and the memory of the running mean
_TOO_LITTLE = 0.67
_RECOVERED = 0.9  # from here on, the next fault gets a warning of its own
_TOO_FAR = 0.025  # of the frame; the background is moved along, but the learned motion is not


class FitMonitor:
    def __init__(self) -> None:
        self.fit: Tensor | float = 1.0
        self._frame = -1
        self._observed = 0
        self._warned = False

    def skip(self) -> None:
        self._frame += 1

    def update(self, fit: Tensor, moved: float, fps: float) -> None:
        self._frame += 1
        self._observed += 1
        period = max(3, round(_SECONDS * fps))
        self.fit = self.fit + (fit - self.fit) / min(period, self._observed)
        if self._observed % period or self._observed == period:
            return
        share = float(self.fit)
        if self._warned:
            self._warned = moved > _TOO_FAR or share < _RECOVERED
        elif moved > _TOO_FAR:
            self._warn(f"the camera has moved by {moved:.0%} of the frame, too far to follow in full")
        elif share < _TOO_LITTLE:
            self._warn(
                "the scene has changed, or the camera has moved, is shaking or is out of focus, "
                f"and the model explains {share:.0%} of the picture"
            )

    def _warn(self, cause: str) -> None:
        self._warned = True
        warn(
            f"the footage does not fit the model around frame {self._frame}: {cause}. Where it does not fit, the "
            "stream is shown enlarged; check the camera, give a still (--still), or train a new model"
        )

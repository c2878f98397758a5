"""The stage that warns when the footage no longer fits the model.

The *fit* is the share of the stream's structure that the model's mean frame or the last still explains, from 0 to 1.

Other terms:

- The *stream* is the small video that is being restored.
- A *still* is a full-size snapshot of the scene that the user supplies.
"""

from dataclasses import dataclass

from torch import Tensor

from ..._support.errors import warn
from ..state import FrameState


@dataclass(frozen=True)
class FitMonitorConfig:
    """The constants of `FitMonitor`."""

    # The fit is averaged over this time, and checked this often. Each check waits for the device, so a shorter time is
    # slower, and lets one passing object raise a warning. A longer one reports a fault late.
    seconds: float = 0.3
    # At a low frame rate, the fit is still averaged over this many frames.
    min_frames: int = 3
    # A fit under this gets a warning. If it is higher, ordinary weather does. If it is lower, real faults go
    # unreported.
    min_fit: float = 0.67
    # The fit must recover to this before there is another warning. If it is lower, one fault warns again and again.
    recovered_fit: float = 0.9
    # A shift of the camera by more than this share of the frame's longer side gets a warning. The background follows
    # larger shifts too, but the learned motion stays where it was, and beyond this it is visibly out of place.
    max_shift: float = 0.025


class FitMonitor:
    """Average the fit over time, and warn once for each time that it falls too low or the camera moves too far.

    It reads `state.background` and `references`, and fills in `fit`.
    """

    def __init__(self, config: FitMonitorConfig) -> None:
        self._config = config
        self._fit: Tensor | float = 1.0
        self._frame = -1
        self._observed_frames = 0
        self._has_warned = False

    def step(self, state: FrameState) -> FrameState:
        """Update the running mean of the fit, and check it if that is due."""
        self._frame += 1
        if state.observation is not None:
            self._observed_frames += 1
            period = max(self._config.min_frames, round(self._config.seconds * state.fps))
            self._fit = self._fit + (state.background.fit - self._fit) / min(period, self._observed_frames)
            # The first period is not checked, because the background is still settling.
            if self._observed_frames % period == 0 and self._observed_frames > period:
                mean_frame = state.references[0]
                self._check(float(self._fit), max(map(abs, mean_frame.shift)) / max(mean_frame.image.shape[1:]))
        return state.updated(fit=self._fit)

    def _check(self, fit: float, shift: float) -> None:
        """Warn of a low fit, or of a large shift as a share of the frame, unless the last warning still applies."""
        config = self._config
        if self._has_warned:
            self._has_warned = shift > config.max_shift or fit < config.recovered_fit
        elif shift > config.max_shift:
            self._warn(f"the camera has moved by {shift:.0%} of the frame, too far to follow in full")
        elif fit < config.min_fit:
            self._warn(
                "the scene has changed, or the camera has moved, is shaking or is out of focus, "
                f"and the model explains {fit:.0%} of the picture"
            )

    def _warn(self, cause: str) -> None:
        self._has_warned = True
        warn(
            f"the footage does not fit the model around frame {self._frame}: {cause}. Where it does not fit, the "
            "stream is shown enlarged; check the camera, give a still (--still), or train a new model"
        )

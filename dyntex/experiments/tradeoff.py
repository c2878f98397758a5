"""The perception-distortion trade-off of an experiment: the curve from the Kalman filter to the PKF, and each filter.

The filter (1 - r) Kalman + r PKF has the error MMSE + r^2 (PKF's - MMSE). Its exact distance from the prior falls from
the Kalman filter's to zero as the realism r goes from 0 to 1.

The PKF is the perceptual Kalman filter, MMSE is the Kalman filter's error, and the prior is the distribution of the
true states. Distances are Wasserstein-2, of single steps and of windows of steps.
"""

import math
from collections.abc import Sequence
from statistics import fmean

from .._support.progress import bar
from ..filters.api import PerceptualKalmanFilter
from .contenders import Contender
from .measure import WINDOW_STRIDE, Metrics, SampledBatch, best_distance

_ENDS = {0.0: "kalman", 1.0: "pkf"}
_REALISMS = (0.0, 0.25, 0.5, 0.75, 1.0)

# The exact distances of the curve would take a third of a video experiment's time, so larger states get two savings.
# Above `_MOST_STATES_FOR_ALL_STEPS`, a point's distance is the mean over at most `_MOST_WINDOWS` evenly spaced steps or
# windows. With fewer of them, it would depend on where they fall in a gap.
_MOST_STATES_FOR_ALL_STEPS = 16
_MOST_WINDOWS = 16
# Above this many states, the curve has only its ends and its middle. The distance is nearly linear in the realism.
_MOST_STATES_FOR_ALL_REALISMS = 32


def _point(measures: Metrics, stride: int) -> Metrics:
    """Reduce a measured filter to its mean MSE and its mean distances at every `stride`th step."""
    step, window = (best_distance(measures, span) for span in ("step", "window"))
    return {
        "mse": measures["summary"]["mse"],
        "distance_step": step and fmean(step[::stride]),
        "distance_window": window and fmean(window[:: math.ceil(stride / WINDOW_STRIDE)]),
    }


def tradeoff(sampled: SampledBatch, contenders: Sequence[Contender]) -> Metrics:
    """Return the "curve" with a point for each realism, the point of each of the "filters", and their "stride"."""
    steps = len(sampled.observed)
    states = sampled.system.state_size
    stride = 1
    if states > _MOST_STATES_FOR_ALL_STEPS and steps > _MOST_WINDOWS:
        stride = WINDOW_STRIDE * math.ceil(steps / (WINDOW_STRIDE * _MOST_WINDOWS))
    window_stride = max(stride, WINDOW_STRIDE)
    points = {name: _point(measures, stride) for name, measures in sampled.metrics["filters"].items()}
    known = {contender.source: points[contender.name] for contender in contenders if contender.is_built_in}
    realisms = _REALISMS if states <= _MOST_STATES_FOR_ALL_REALISMS else _REALISMS[::2]
    curve = []
    with bar("Tracing the trade-off", len(realisms), "point") as progress:
        for realism in realisms:
            point = known.get(_ENDS.get(realism, ""))
            if point is None:
                between = PerceptualKalmanFilter(sampled.system, steps, sampled.observed, realism=realism)
                point = {
                    "mse": float(between.expected_mse.mean()),
                    "distance_step": float(between.perceptual_distance(1, stride).mean()),
                    "distance_window": float(between.perceptual_distance(sampled.exact_window, window_stride).mean()),
                }
            curve.append({"realism": realism, **point})
            progress.update()
    return {"stride": stride, "curve": curve, "filters": points}

"""The stage that decides, place by place, how much of each reference's fine detail remains true.

A *reference* is a full-size image of the scene: the model's mean frame, or the last still. The *stream*, which is the
small video being restored, cannot show the reference's fine detail. But an edge or a pattern has energy in neighbouring
octaves at once. So the stream's finest bands are regressed on the reference's same bands, as in a guided filter, and
the slope is carried over to the finer detail. A slope equal to the contrast gain means that nothing changed. The
*bands* are the high-pass (an image less its 3x3 mean) and the band-pass an octave coarser.

Maps are (rows, columns) on the *grid*, which is the stream's resolution, but no finer than a quarter of the model's.
A *sample* is one pixel of the grid. An *energy* is a local mean square, in grey levels squared, and a reference's
*finer energy* is that of all its detail that is finer than the grid.

Other terms:

- A *still* is a full-size snapshot of the scene that the user supplies.
- A reference's *contrast gain* is the one factor by which its structure must be multiplied to match the stream's.
- The *fit* is the share of the stream's structure that a reference explains, from 0 to 1.
- *Motion* is the variation of a pixel's value about the mean frame, and not a displacement. `MotionPrior` holds its
  variances in training.
- The stream's *denoised* frame is averaged over time only where nothing moves. Its *running mean* averages about the
  last second.
- The *garrote* of an energy E against a threshold t is the gain max(0, 1 - t / E).
- A *ramp* (low, high) maps a value linearly from 0 at low to 1 at high, and is constant beyond them.
- A `LocalRegression` holds the local means yy, xy and xx of the products of the stream's band y and the reference's
  band x. Its *residual* is y - slope x.
"""

from dataclasses import dataclass

import torch
from torch import Tensor
from torch.nn import functional

from ...texture.grids import luma
from ...texture.resampling import resize_bilinear
from ..ops import MIN_VARIANCE, LocalRegression, garrote, ramp, shape_of, small_image_uncertainty, wide_mean
from ..state import FrameState, ReferenceWeights, StreamAverages
from ..stream import StreamGrid, luma_of
from .reference import Reference, ReferenceBands


@dataclass(frozen=True)
class WeightingConfig:
    """The switches and the constants of `ReferenceWeighting`, grouped by its tests."""

    # A residual is a sure change from this many variances of motion and noise. Motion has heavy tails, so with fewer,
    # false alarms blur what was right. With more, old detail shows through new objects.
    significance: float = 8.0
    # This has three uses. A residual of up to this many variances does not lower the fit. The ridge of a narrow
    # window's slope is this many variances. In wide windows, a sample's variance grows by this many grey levels times
    # the RMS of the reference's high-pass. If it is smaller, rough water lowers the fit. If it is larger, faint changes
    # are missed.
    tolerance: float = 2.0
    # A weight is at most this multiple of the contrast gain. A higher limit turns chance correlation into false detail.
    max_relative_weight: float = 1.5
    # A reference that explains under 40% of the stream is ignored, since that much can match by chance. It has full
    # weight from 55%. A higher range would discard a scene that has only partly changed.
    explained_ramp: tuple[float, float] = (0.4, 0.55)

    # The regression in narrow windows, of 3x3 samples, finds objects that cover the scene or have left it.
    narrow_windows: bool = True
    # This share of a residual counts against the reference. Most of it is new things beside old detail that is still
    # right, so a larger share blurs their surroundings. A smaller one lets old detail show through them.
    residual_share: float = 0.15
    # This share of the reference's finer energy counts in its favour, as detail that would be lost without it.
    finer_energy_share: float = 0.5

    # The regression in wide windows, of 12x12 samples and over a few frames, finds faint changes and camera faults.
    wide_windows: bool = True
    # Its moments are averaged this many times as fast as the running mean. If that is slower, a fault shows for over a
    # second. If it is faster, the weights flicker.
    wide_rate_factor: float = 4.0
    # A codec blurs structure that is fainter than this energy, in focus or not, so its weight is capped. If it is
    # smaller, compression counts as lost focus. If it is larger, only the strongest edges count.
    faint_energy: float = 10.0
    # This is the ridge that pulls a wide slope towards the contrast gain, as a share of the weighted residual. If it is
    # smaller, the slope is noisy in flat places. If it is larger, faint detail that is gone stays.
    wide_ridge: float = 0.1
    # Wide slopes over this range, relative to the contrast gain, go from detail that is gone to detail that is there. A
    # higher range drops detail that a codec has merely weakened.
    presence_ramp: tuple[float, float] = (0.05, 0.4)
    # Blur, shake and zoom all lower the finer band's slope before the coarser band's. Their ratio goes over this range
    # from a faulty camera to a sound one. A higher range takes compression for a fault, and a lower one misses faults.
    focus_ramp: tuple[float, float] = (0.65, 0.83)
    # The ridge of those two slopes is wide_ridge * (s / this)^4, where one sample of the grid spans s pixels. A stream
    # this coarse hardly shows a blur of a few pixels, so its slopes are held near the contrast gain. At s = 4 the ridge
    # is negligible.
    focus_blind_scale: float = 12.0

    # The level test finds a finely patterned object that has left, from the change in grey level alone.
    level_test: bool = True
    # One unit of high-pass energy on the grid accounts for this much finer energy, as in a thin line, which the
    # regressions then test. If it is larger, fine patterns escape all tests. If it is smaller, shadows erase edges.
    finer_energy_ratio: float = 10.0
    # A change of fewer grey levels than this is taken for light. If it is larger, a departed object's pattern stays.
    min_level_change: float = 20.0


class ReferenceWeighting:
    """Weigh each reference's fine detail by how well the stream agrees with the reference's coarser bands.

    It reads `state.averages`, `references` and `contrast_gains`, and fills in `reference_weights`.

    Args:
        included: A map at quarter resolution that is 0 where only the stream may be shown, and 1 elsewhere.
        config: The switches and constants.
    """

    def __init__(self, included: Tensor, config: WeightingConfig) -> None:
        self._included = included
        self._config = config
        # These are the running moments of the wide windows for each reference, with the bands that they belong to.
        self._wide_moments: dict[int, tuple[ReferenceBands, LocalRegression]] = {}

    def step(self, state: FrameState) -> FrameState:
        """Weigh the references against an observed frame."""
        if state.observation is None:
            return state
        weights = tuple(
            self._weigh(index, reference, gain, state.observation.grid, state.averages)
            for index, (reference, gain) in enumerate(zip(state.references, state.contrast_gains, strict=True))
        )
        return state.updated(reference_weights=weights)

    def _weigh(
        self, index: int, reference: Reference, gain: Tensor, grid: StreamGrid, averages: StreamAverages
    ) -> ReferenceWeights:
        """Run all tests on the reference with this `index` and contrast `gain`.

        The narrow weight and the level weight are the maps of `_narrow_weight` and `_level_weight`. The presence and
        the focus come from `_wide_tests`. With w = narrow weight * level weight * ramp(fit) * focus, the results are:

        - the detail's weight, which is w, capped in proportion to the wide windows' presence;
        - the confidence min(1, w / gain), which later stages put in the model at each place;
        - the fit, which is the explained share times the focus;
        - the narrow regression of the present frame, which a later stage reuses.

        Both the denoised present frame and the stream's running mean are tested. Each is allowed the variance that
        noise and the motion of training leave in its high-pass.
        """
        config, bands = self._config, reference.bands(grid)
        of_frame = LocalRegression.of(averages.denoised_bands[0], bands.luma_bands[0])
        of_running_mean = LocalRegression.of(averages.mean_high_pass, bands.luma_bands[0])
        motion = averages.prior.local_high_pass_variance
        running_mean_variance = averages.mean_noise + motion * averages.mean_motion_share
        if reference.still is None:  # This is the mean frame.
            fit = self._explained_share(of_running_mean, gain, running_mean_variance)
            # A place is allowed the motion of training, but no more than the stream has there. So a plain object that
            # covers lively water is noticed. A stream of only a few samples keeps the whole allowance.
            allowed_motion = motion.minimum(of_frame.yy + motion * small_image_uncertainty(motion))
            weight = self._narrow_weight(of_frame, bands, gain, averages.denoised_noise + allowed_motion)
            weight = weight.minimum(self._narrow_weight(of_running_mean, bands, gain, running_mean_variance))
        else:
            # A still holds one frozen instant of the motion. That is not held against its fit, but its detail is
            # dropped wherever the motion has moved on. The still is taken to be as noisy as the denoised frame.
            fit = self._explained_share(of_running_mean, gain, running_mean_variance + motion)
            weight = self._narrow_weight(of_frame, bands, gain, 2 * averages.denoised_noise)

        if config.level_test:
            weight = weight * self._level_weight(bands, gain, averages)
        presence = focus = torch.ones_like(gain)
        if config.wide_windows:
            presence, focus = self._wide_tests(index, bands, gain, grid, averages)
        weight = weight * ramp(fit, *config.explained_ramp) * focus

        quarter_shape = shape_of(self._included)
        confidence = resize_bilinear(weight / gain, quarter_shape).clamp_max(1) * self._included
        weight = weight.minimum(config.max_relative_weight * gain * presence)
        return ReferenceWeights(
            resize_bilinear(weight, quarter_shape) * self._included, confidence, fit * focus, of_frame
        )

    def _explained_share(self, regression: LocalRegression, gain: Tensor, variance: Tensor) -> Tensor:
        """Return the share of the stream's structure that is the reference's, or is motion and noise of `variance`.

        At each place, the unexplained share is the residual energy beyond the tolerance, over the energy of both
        images. The mean is weighted by the RMS of that structure, so flat places count for little.
        """
        energy = regression.yy + gain**2 * regression.xx + MIN_VARIANCE
        unexplained = (regression.residual_energy(gain) - self._config.tolerance * variance) / energy
        return 1 - (energy.sqrt() * unexplained.clamp(0, 1)).sum() / energy.sqrt().sum()

    def _narrow_weight(
        self, regression: LocalRegression, bands: ReferenceBands, gain: Tensor, variance: Tensor
    ) -> Tensor:
        """Return a map that is `gain` where the reference fits, and the local slope where it surely does not.

        Between the two, the garrote max(0, 1 - threshold / residual energy) interpolates. The slope is scaled by
        explained / (explained + a share of the residual), so it counts less where it leaves much unexplained.
        `variance` is that of the motion and noise in the stream's high-pass.
        """
        config = self._config
        if not config.narrow_windows:
            return gain.expand_as(regression.yy)
        slope = regression.slope(gain, ridge=config.tolerance * variance)
        explained = slope.square() * (regression.xx + config.finer_energy_share * bands.finer_energy) + variance
        residual = config.residual_share * regression.residual_energy(slope)
        local_weight = torch.minimum(slope, config.max_relative_weight * gain) * explained / (explained + residual)
        has_changed = garrote(regression.residual_energy(gain), config.significance * variance)
        return gain + has_changed * (local_weight - gain)

    def _level_weight(self, bands: ReferenceBands, gain: Tensor, averages: StreamAverages) -> Tensor:
        """Return a map that falls from 1 to 0 where the brightness has changed under a very fine pattern.

        Stripes that are finer than the grid leave no trace in its high-pass, so no regression can tell that they are
        gone. The map is 1 - u c. Here u is the share of the finer energy that is such a pattern, and c is the garrote
        of the squared change in brightness, once the change of the whole frame has been subtracted.
        """
        config, prior = self._config, averages.prior
        testable = config.finer_energy_ratio * bands.high_pass_energy
        untestable_share = bands.finer_energy / (bands.finer_energy + testable + 1e-3)
        difference = luma_of(averages.mean) - gain * luma(bands.on_grid, 0)
        difference = difference - prior.global_mean(difference)
        has_changed = garrote(difference.square(), config.significance * prior.variance + config.min_level_change**2)
        # An object's edge lies inside a sample, whose brightness changes too little, so the result is dilated.
        has_changed = functional.max_pool2d(has_changed[None], 3, stride=1, padding=1)[0]
        return 1 - untestable_share * has_changed

    def _wide_tests(
        self, index: int, bands: ReferenceBands, gain: Tensor, grid: StreamGrid, averages: StreamAverages
    ) -> tuple[Tensor, Tensor]:
        """Regress the present frame's two finest bands on the reference's, in wide windows.

        Returns:
            The presence, a map from 0 to 1 of whether the reference's high-pass is in the stream at all. And the focus,
            a scalar from 0 to 1 of whether the stream is as sharp as the reference, and in register with it.
        """
        config = self._config
        # Each sample is weighted by a precision. A strong edge is never matched exactly, so the reference's own RMS
        # lowers that precision. Otherwise one edge would decide its whole window.
        variance = averages.denoised_noise + averages.prior.local_high_pass_variance
        precision = 1 / (variance + config.tolerance * bands.high_pass_energy.sqrt() + config.faint_energy)
        products = LocalRegression.products(averages.denoised_bands, bands.luma_bands)
        moments = LocalRegression(*wide_mean(products * precision))  # Each is (2 bands, rows / 4, columns / 4).
        last_bands, last_moments = self._wide_moments.get(index, (None, moments))
        if last_bands is bands:  # Neither the reference, nor its shift, nor the grid has changed.
            moments = last_moments.lerp(moments, min(1, config.wide_rate_factor * averages.mean_rate))
        self._wide_moments[index] = bands, moments

        # This is near 0 unless the stream has only a few samples, and then it makes both tests pass.
        uncertainty = small_image_uncertainty(precision)
        plain_slopes = moments.slope(ridge=1e-6)
        # The noisier a window's regression is, the harder its slope is pulled towards the contrast gain. The moments
        # are weighted by precisions, so a residual energy of 1 is as much as motion and noise should leave.
        ridge = config.wide_ridge * moments.residual_energy(plain_slopes).clamp_max(1) + uncertainty
        presence = ramp(moments.slope(gain, ridge)[0] / gain, *config.presence_ramp)

        # The focus is the ratio of the finer band's slope to the coarser band's. It means something only where the
        # coarser band matches, so each window is weighted by the square of that band's R^2 = xy^2 / (xx yy).
        r_squared = plain_slopes[1] * moments.xy[1] / (moments.yy[1] + 1e-6)
        pooled = LocalRegression(*((r_squared.square() * moment).mean((1, 2)) for moment in moments))
        fine_slope, coarse_slope = pooled.slope(gain, config.wide_ridge * (grid.scale / config.focus_blind_scale) ** 4)
        focus = ramp(fine_slope / (coarse_slope + 1e-3) + uncertainty, *config.focus_ramp)
        return resize_bilinear(presence, grid.shape), focus

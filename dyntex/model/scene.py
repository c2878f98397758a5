"""The record of everything that a model holds. `TextureModel` wraps it, and the jobs work with it directly.

The texture model is frame = mean + W x + noise. W holds the *loadings*, one frame for each factor, and x holds the
factors' values, the *latents*. The latents follow x_k = A x_(k-1) + N(0, Q), and have the covariance P0 at every step.
*Restoration* is the pipeline that turns a small, noisy stream of the scene into full frames. *Detail* is the fine,
moving luma that restoration samples from training residuals, and *realism* is how much of it is added. The *quantile
table* maps each pixel's luma to colours that it showed in training, which gives the *natural* rendering.

A *dynamic texture* is a part of the scene that always moves, such as water or leaves. A *format* is a version of the
model file's layout. A model *from arrays* was built from a user's own mean, W, A and Q, and was not trained.
"""

from dataclasses import dataclass, field, replace
from fractions import Fraction
from functools import cached_property
from typing import Any

import torch
from torch import Tensor

from .._support.cores import serial_blas
from .._support.errors import DyntexError, one_of
from .._support.names import RENDERINGS
from .._support.progress import bar
from ..filters.linalg import spectral_radius
from ..filters.system.linear_system import LinearSystem
from ..restoration.parameters import LearnedParameters
from ..restoration.pipeline import Pipeline
from ..restoration.settings import Settings
from ..restoration.training.learn import learn
from ..texture.calibration import TYPICAL_HELD_OUT_RATIO, damped_dynamics, residual_variance
from ..texture.loadings import DenseLoadings
from ..texture.motion_map import MIN_TEXTURE_MOTION, typical_motion
from ..texture.observation import ObservationModel
from ..texture.quantile_fit import fit_quantile_table
from ..texture.quantiles import QuantileTable
from ..texture.texture import Texture
from ..texture.training import TrainingReport, train
from ..texture.training_options import TrainingOptions
from ..video.reading.series import AnyClip
from . import earlier
from .header import FORMAT_VERSION
from .synthesis import trial_details


@dataclass(frozen=True, eq=False)
class Scene:
    """A texture model, what restoration has learned of the same scene, and where both came from.

    Attributes:
        texture: The factors, their dynamics and their rendering.
        learned: The parameters of restoration. A model that was trained with `--no-detail`, or made from arrays, has
            none.
        checksums: The CRC-32 of each training frame, int64 (frames,), by which `evaluate` recognises them.
        report: How the model was made.
        format_version: The format of the file that the model came from, or that it will be saved in.
        earlier_arrays: The arrays that reading an earlier format converted or dropped, by their keys in the file. They
            are kept so that the model is saved as it was read.
        value_range: The stored values of black and white in the training clip, or None if it had 8 bits.
    """

    texture: Texture
    learned: LearnedParameters | None
    checksums: Tensor
    report: TrainingReport
    format_version: int
    earlier_arrays: dict[str, Tensor] = field(default_factory=dict)
    value_range: tuple[float, float] | None = None

    @classmethod
    def fit(cls, clip: AnyClip, options: TrainingOptions, detail: bool, device: torch.device) -> "Scene":
        """Train the texture, then restoration if `detail` is set, and last the natural rendering, which needs both.

        The natural rendering has a gain for sampled detail. It is chosen on a few frames of such detail (`details`),
        and on pairs of consecutive training frames (`trained.pairs`).
        """
        trained = train(clip, options, device)
        with serial_blas():
            learned = learn(trained, options.seed) if detail else None
            with bar("Fitting the natural rendering"):
                details = trial_details(trained.texture, learned)
                quantiles = fit_quantile_table(trained.texture, trained.colours, trained.pairs, details)
        motion = typical_motion(trained.summary.quarter_frames, trained.texture.fps)
        return cls(
            texture=replace(trained.texture, quantiles=quantiles, typical_motion=motion),
            learned=learned,
            checksums=torch.tensor(trained.footage.checksums),
            report=trained.report,
            format_version=earlier.oldest_format(clip.value_range),
            value_range=clip.value_range,
        )

    @classmethod
    def of_arrays(cls, texture: Texture) -> "Scene":
        """Wrap a texture that was made from a user's arrays. It has no training frames."""
        report = TrainingReport(
            source="arrays",
            source_size=list(texture.size),
            first_frame=0,
            distinct_frames=0,
            synthetic=False,
            solver="arrays",
            explained_variance=None,
            log_likelihood=[],
        )
        return cls(texture, None, torch.zeros(0, dtype=torch.int64), report, FORMAT_VERSION)

    @property
    def from_arrays(self) -> bool:
        """Whether the model was made from a user's arrays, and not trained."""
        return self.texture.given_Q is not None

    def system(
        self, noise: float, observation: ObservationModel | None = None, calibrated: bool = False
    ) -> LinearSystem:
        """Return the linear system of the latents and their observations, which are by default 16x16 luma means.

        R is noise^2. If `calibrated`, it also holds what the factors miss on unseen frames, and A is damped a little.

        What the factors miss is estimated from the *held-out ratio*: the variance that they miss on unseen frames, over
        the variance that they explain in training. Damping gives sqrt(1 - d) A and (1 - d) Q + d P0 for a small d,
        which keeps P0. `texture/calibration.py` gives the reasons.
        """
        texture = self.texture
        observation = observation or ObservationModel(texture.shape, device=texture.device)
        C, offset = observation.matrices(texture)
        A, Q, P0 = texture.A, texture.Q, texture.P0
        R = A.new_full((len(C),), noise**2)
        if calibrated:
            ratio = TYPICAL_HELD_OUT_RATIO if texture.held_out_ratio is None else texture.held_out_ratio
            R += residual_variance(C, P0, ratio, observation.redundancy(C))
            A, Q = damped_dynamics(A, Q, P0)
        # The system is built beside A, because it is checked in float64, which the texture's own device may lack.
        return LinearSystem(A, Q, C.to(A.device), R, P0, offset=offset.to(A.device)).to(texture.device)

    def to(self, device: torch.device) -> "Scene":
        """Return the model on `device`."""
        if device == self.texture.device:
            return self
        return replace(
            self,
            texture=self.texture.to(device),
            learned=self.learned and self.learned.to(device),
        )

    @cached_property
    def textured(self) -> Tensor:
        """Where the scene has a dynamic texture, as booleans at 1/8 resolution, on the CPU."""
        motion = self.texture.typical_motion
        return (earlier.motion_map(self.texture, self.learned) if motion is None else motion) > MIN_TEXTURE_MOTION

    @property
    def texture_share(self) -> float:
        """The share of the picture that is a dynamic texture."""
        return float(self.textured.float().mean())

    def quantiles_for(self, rendering: str) -> QuantileTable | None:
        """Return the quantile table for "natural", or None for "linear". A model without a table renders linearly."""
        if one_of("render", rendering, RENDERINGS) == "linear":
            return None
        earlier.warn_if_rendered_linearly(self.format_version)
        return self.texture.quantiles

    @property
    def view(self) -> tuple[int, int]:
        """The (width, height) of the camera's whole picture, before the centre crop."""
        width, height = self.report.source_size
        return width, height

    def pipeline(self, settings: Settings, fps: float | Fraction, any_realism: bool = False) -> Pipeline:
        """Start restoring a stream of `fps` frames a second. With `any_realism`, every realism can be rendered.

        Without it, no detail is sampled if the realism of `settings` is 0. The latents are whitened, so that P0 = I.
        """
        if self.learned is None and not self.from_arrays:
            raise DyntexError("this model was trained with --no-detail and cannot restore footage; train it without")
        return Pipeline(self.texture.whitened(), self.learned, settings, fps, any_realism)

    def info(self) -> dict[str, Any]:
        """Return the facts that `TextureModel.info` describes."""
        texture = self.texture
        width, height = texture.size
        return {
            "format_version": self.format_version,
            "factors": texture.factors,
            "width": width,
            "height": height,
            "fps": float(texture.fps),
            "training_frames": len(self.checksums),
            "frames_per_factor": len(self.checksums) / texture.factors,
            "spectral_radius": spectral_radius(texture.A),
            "texture_share": self.texture_share,
            "has_detail": self.learned is not None,
            "full_precision": isinstance(texture.loadings, DenseLoadings),
            "excluded": [list(region) for region in self.texture.excluded],
            "value_range": None if self.value_range is None else list(self.value_range),
            **vars(self.report),
        }

"""The switches and tuning constants of all stages, gathered in one record. Each stage's own file defines its part."""

from dataclasses import dataclass, field, replace
from typing import Any, TypeVar

from .background.alignment import AlignmentConfig
from .background.averaging import AveragingConfig
from .background.contrast import ContrastConfig
from .background.fit_monitor import FitMonitorConfig
from .background.scene_change import SceneChangeConfig
from .background.subtraction import SubtractionConfig
from .background.weighting import WeightingConfig
from .concealment.gaps import ConcealmentConfig
from .detail.bound import VarianceBoundConfig
from .detail.octaves import OctaveSelectionConfig
from .detail.synthesis import DetailScalingConfig, PatchSynthesisConfig
from .detail.variance import VariancePredictionConfig
from .latent.images import FineLoadingsConfig
from .latent.kalman import LatentKalmanConfig
from .preprocess.preprocessing import PreprocessingConfig
from .upsample.back_projection import BackProjectionConfig
from .upsample.composition import CompositionConfig
from .upsample.corrector import CorrectorConfig
from .upsample.decoding import DecodingConfig
from .upsample.regression import RegressionConfig
from .upsample.smoothing import SmoothingConfig

Config = TypeVar("Config")


@dataclass(frozen=True)
class PipelineConfig:
    """One frozen dataclass for each stage, in the stages' order. The defaults are what dyntex ships."""

    preprocessing: PreprocessingConfig = field(default_factory=PreprocessingConfig)
    averaging: AveragingConfig = field(default_factory=AveragingConfig)
    alignment: AlignmentConfig = field(default_factory=AlignmentConfig)
    contrast: ContrastConfig = field(default_factory=ContrastConfig)
    scene_change: SceneChangeConfig = field(default_factory=SceneChangeConfig)
    weighting: WeightingConfig = field(default_factory=WeightingConfig)
    subtraction: SubtractionConfig = field(default_factory=SubtractionConfig)
    fit_monitor: FitMonitorConfig = field(default_factory=FitMonitorConfig)
    latent_kalman: LatentKalmanConfig = field(default_factory=LatentKalmanConfig)
    decoding: DecodingConfig = field(default_factory=DecodingConfig)
    regression: RegressionConfig = field(default_factory=RegressionConfig)
    corrector: CorrectorConfig = field(default_factory=CorrectorConfig)
    smoothing: SmoothingConfig = field(default_factory=SmoothingConfig)
    back_projection: BackProjectionConfig = field(default_factory=BackProjectionConfig)
    composition: CompositionConfig = field(default_factory=CompositionConfig)
    fine_loadings: FineLoadingsConfig = field(default_factory=FineLoadingsConfig)
    concealment: ConcealmentConfig = field(default_factory=ConcealmentConfig)
    variance: VariancePredictionConfig = field(default_factory=VariancePredictionConfig)
    bound: VarianceBoundConfig = field(default_factory=VarianceBoundConfig)
    patches: PatchSynthesisConfig = field(default_factory=PatchSynthesisConfig)
    scaling: DetailScalingConfig = field(default_factory=DetailScalingConfig)
    octaves: OctaveSelectionConfig = field(default_factory=OctaveSelectionConfig)


def with_value(config: Config, path: str, value: object) -> Config:
    """Return a copy of nested dataclasses in which one field has another value.

    For example, `with_value(PipelineConfig(), "patches.matching.enabled", False)` switches patch matching off.
    """
    name, _, rest = path.partition(".")
    record: Any = config
    return replace(record, **{name: with_value(getattr(config, name), rest, value) if rest else value})

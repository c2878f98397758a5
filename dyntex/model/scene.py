"""Everything that a model holds, as the rest of dyntex sees it."""

from dataclasses import dataclass, replace
from typing import Any

import torch
from torch import Tensor

from .._support.cores import serial_blas
from .._support.errors import DyntexError
from ..filters.linalg import spectral_radius
from ..restoration.learned import Learned
from ..restoration.learning.fit import learn
from ..restoration.pipeline import Pipeline, Settings
from ..texture.footage import AnyClip
from ..texture.loadings import WholeLoadings
from ..texture.regions import Region
from ..texture.texture import Texture
from ..texture.training import Options, Report, train
from .header import FORMAT_VERSION


@dataclass(frozen=True, eq=False)
class Scene:
    texture: Texture
    learned: Learned | None  # None after --no-detail
    checksums: Tensor  # of each training frame
    report: Report
    format_version: int
    excluded: list[Region]  # in the model's pixels
    earlier: dict[str, Tensor]  # `learned` as a file of an earlier format held it, to be saved the same

    @classmethod
    def fit(cls, clip: AnyClip, options: Options, detail: bool, device: torch.device) -> "Scene":
        trained = train(clip, options, device)
        with serial_blas():
            learned = learn(trained, options.seed) if detail else None
        return cls(
            texture=trained.texture,
            learned=learned,
            checksums=torch.tensor(trained.footage.checksums),
            report=trained.report,
            format_version=FORMAT_VERSION,
            excluded=trained.excluded,
            earlier={},
        )

    def to(self, device: torch.device) -> "Scene":
        if device == self.texture.device:
            return self
        return replace(self, texture=self.texture.to(device), learned=self.learned and self.learned.to(device))

    @property
    def view(self) -> tuple[int, int]:
        """(width, height) of the camera's whole picture, before the centre crop."""
        width, height = self.report.source_size
        return width, height

    def pipeline(self, settings: Settings, whole_dial: bool = False) -> Pipeline:
        if self.learned is None:
            raise DyntexError("this model was trained with --no-detail and cannot restore footage; train it without")
        return Pipeline(self.texture, self.learned, self.excluded, settings, whole_dial)

    def info(self) -> dict[str, Any]:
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
            "has_detail": self.learned is not None,
            "full_precision": isinstance(texture.loadings, WholeLoadings),
            "excluded": [list(region) for region in self.excluded],
            **vars(self.report),
        }

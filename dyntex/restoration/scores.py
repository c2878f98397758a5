from ..scoring.scores import Analysed, Scores, ssim  # noqa: F401  # TRANSITIONAL

from ..scoring.lpips import lpips  # noqa: F401  # TRANSITIONAL

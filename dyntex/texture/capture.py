# TRANSITIONAL: delete the whole file
from .camera import LUMA, Camera, check_noise, stream_shape  # noqa: F401

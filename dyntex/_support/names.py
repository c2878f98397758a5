"""Names and defaults that the command line needs before it may import torch."""

FILTERS = ("kalman", "tic", "pkf", "pkf-terminal", "stationary", "optimal", "optimal-terminal")
VIDEO_FILTERS = ("kalman", "tic", "pkf")
LIVE_FILTERS = ("natural", "kalman", "tic", "pkf", "stationary")
RESTORE_FILTERS = ("natural", *FILTERS)
DEFAULT_CATCH_UP = 20
DEFAULT_FILLER_LIMIT = 3.0  # seconds
DEFAULT_NOISE = 10.0
DEFAULT_CRF = 18
PIXEL_FORMATS = ("gray", "gray16le", "rgb24")
VIDEO_BATCH = 128
LITTLE_TEXTURE = 0.25  # of the picture
SYNTHESIS_REALISM = 0.85
DEFAULT_REALISM = 0.65
BLOCK = 16  # pixels across an observed block
SCALES = (16, 8, 4, 2, 1)
INPUT_FORMATS = ("raw", "matroska", "mpegts", "nut", "h264", "hevc", "mjpeg")
RENDERINGS = ("natural", "linear")

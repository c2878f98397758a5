"""Holds the names and defaults that the command line shows in its help, which must not wait for torch to load."""

# These are the filters by name. "tic" is the per-sample filter, which the paper calls temporally inconsistent, and
# "-terminal" minimises the error of the last step only.
FILTERS = ("kalman", "tic", "pkf", "pkf-terminal", "stationary", "optimal", "optimal-terminal")
VIDEO_FILTERS = ("kalman", "tic", "pkf")  # The video experiments compare these by default.
RESTORE_FILTERS = ("natural", *FILTERS)  # "natural" is dyntex's own restoration pipeline.
LIVE_FILTERS = ("natural", "kalman", "tic", "pkf", "stationary")  # These can restore a stream of unknown length.

RENDERINGS = ("natural", "linear")  # States become pixels through a quantile mapping, or as mean + loadings @ state.
INPUT_FORMATS = ("raw", "matroska", "mpegts", "nut", "h264", "hevc", "mjpeg")  # A pipe may carry these.
PIXEL_FORMATS = ("gray", "gray16le", "rgb24")  # Raw frames may have these, in ffmpeg's names.

BLOCK = 16  # The paper's observation is the mean of each square of this many pixels a side. Model files depend on it.
SCALES = (16, 8, 4, 2, 1)  # A stream may be smaller than the model's frames by these factors.

# The observation noise has this standard deviation in grey levels. A filter that assumes more than there is blurs the
# motion, and one that assumes less follows the noise.
DEFAULT_NOISE = 10.0
# After a gap, restoration fades back to the stream over this many frames. Fewer show as a jump, and more keep invented
# content on the screen for longer.
DEFAULT_CATCH_UP = 20
# A run of a recorder's placeholder frames counts as lost signal for at most this many seconds. With less, outages are
# shown frozen. With more, motion is invented for longer in a scene that really stands still.
DEFAULT_FILLER_LIMIT = 3.0
# Restoration and synthesis add this share of sampled detail. More looks sharper but raises the MSE, which matters only
# in restoration, and less looks blurred.
DEFAULT_REALISM = 0.65
SYNTHESIS_REALISM = 0.85
DEFAULT_CRF = 18  # This is x264's quality setting. A higher one smooths fine texture, and a lower one enlarges files.
VIDEO_BATCH = 128  # The video experiments average this many sequences. Fewer give noisy curves, and more take longer.
# Training says so if under this share of the picture is moving texture. A larger share would report ordinary scenes,
# and a smaller one would miss scenes that gain little from the model.
LITTLE_TEXTURE = 0.25

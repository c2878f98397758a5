"""Whether two frame sizes can show the same view. Sizes are (width, height)."""

Size = tuple[int, int]

# The television and VGA rasters that cameras squeeze their whole view into, often with no pixel aspect in the header.
_SQUEEZED = {(width, height) for width in (352, 704, 720, 960) for height in (240, 288, 480, 576)}
_SQUEEZED |= {(176, 120), (320, 240), (640, 480), (176, 144), (1440, 1080), (960, 1080)}
_SLACK = 0.02  # encoders round a side to a multiple of 8 or 16: 854x480 becomes 848x480
_ROUNDING = 2  # pixels


def is_squeezed(size: Size, view: Size) -> bool:
    """Whether `size` is such a raster, and `view` has the shape of a camera's whole picture: 5:4 to 2:1."""
    return size in _SQUEEZED and 1.25 <= view[0] / view[1] <= 2


def may_show_whole(size: Size, view: Size) -> bool:
    """Whether some one scale gives `size` from `view`, but for rounding; or it is squeezed."""
    lowest = max((side * (1 - _SLACK) - _ROUNDING) / full for side, full in zip(size, view, strict=True))
    highest = min((side * (1 + _SLACK) + _ROUNDING) / full for side, full in zip(size, view, strict=True))
    return lowest < highest or is_squeezed(size, view)

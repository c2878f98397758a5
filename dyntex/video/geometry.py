"""Deciding whether frames of two sizes can show the same view. Sizes are (width, height) in pixels."""

Size = tuple[int, int]

# Cameras squeeze their whole view into these television and VGA rasters, often with no pixel aspect in the header.
_SQUEEZED_SIZES = {(width, height) for width in (352, 704, 720, 960) for height in (240, 288, 480, 576)}
_SQUEEZED_SIZES |= {(176, 120), (320, 240), (640, 480), (176, 144), (1440, 1080), (960, 1080)}
# A camera's whole picture has a ratio of width to height between these. A view of any other shape is a crop.
_CAMERA_ASPECTS = (5 / 4, 2)
# A side may miss its exact length by this share and by these pixels, because encoders round it to a multiple of 8 or
# 16: 854x480 becomes 848x480. With less, such streams would be refused; with more, a cropped view would be accepted.
_ROUNDING_SHARE = 0.02
_ROUNDING_PIXELS = 2


def is_squeezed(size: Size, view: Size) -> bool:
    """Return whether `size` is a raster that cameras squeeze into, and `view` has the shape of a camera's picture."""
    narrowest, widest = _CAMERA_ASPECTS
    return size in _SQUEEZED_SIZES and narrowest <= view[0] / view[1] <= widest


def may_show_whole(size: Size, view: Size) -> bool:
    """Return whether frames of `size` can show all of `view`, either squeezed or scaled alike in both directions.

    Each side allows an interval of scale factors, given its rounding. One factor fits both if the intervals overlap.
    """
    sides = list(zip(size, view, strict=True))
    lowest = max((side * (1 - _ROUNDING_SHARE) - _ROUNDING_PIXELS) / full for side, full in sides)
    highest = min((side * (1 + _ROUNDING_SHARE) + _ROUNDING_PIXELS) / full for side, full in sides)
    return lowest < highest or is_squeezed(size, view)

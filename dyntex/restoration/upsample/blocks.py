"""Three layouts of the same RGB images at quarter resolution, between which the learned upsampling moves.

A *block* is 16x16 pixels, and so holds 48 values at quarter resolution: 3 colours x 4 x 4. A frame has rows x columns
blocks.

- *Images* are (frames, 3, 4 rows, 4 columns).
- *Blocks* are (rows x columns, frames, 48), for one matrix product in each block.
- *Planes* are (frames, 48, rows, columns), for a convolution over the blocks.
"""

from torch import Tensor
from torch.nn import functional

from ...texture.grids import BLOCK_AT_QUARTER
from ..parameters import BLOCK_VALUES


def images_to_blocks(images: Tensor) -> Tensor:
    """Rearrange images as blocks."""
    split = images.unflatten(3, (-1, BLOCK_AT_QUARTER)).unflatten(2, (-1, BLOCK_AT_QUARTER))
    return split.permute(2, 4, 0, 1, 3, 5).reshape(-1, len(images), BLOCK_VALUES)


def blocks_to_planes(blocks: Tensor, rows: int) -> Tensor:
    """Return a view of blocks as planes, given the number of rows of blocks."""
    return blocks.permute(1, 2, 0).unflatten(2, (rows, -1))


def planes_to_images(planes: Tensor) -> Tensor:
    """Rearrange planes as images."""
    return functional.pixel_shuffle(planes.contiguous(), BLOCK_AT_QUARTER)


def blocks_to_images(blocks: Tensor, rows: int) -> Tensor:
    """Rearrange blocks as images, given the number of rows of blocks."""
    return planes_to_images(blocks_to_planes(blocks, rows))

"""Reading frames from videos, images, stacks, arrays and pipes."""

"""Find the first fault in a mask, so that an error can name it."""

from torch import Tensor


def first_true(mask: Tensor) -> tuple[int, ...] | None:
    """Return the position of the first true entry, with an index for each dimension, or None."""
    positions = mask.nonzero()
    return tuple(positions[0].tolist()) if len(positions) else None

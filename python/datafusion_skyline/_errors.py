"""What the package raises, and what it warns with."""

import os
import sys
import warnings
from collections.abc import Iterator
from contextlib import contextmanager

from ._native import SkylineError

__all__ = ["SkylineError", "SkylineWarning", "explained", "warn"]


class SkylineWarning(UserWarning):
    """A sign that a call does not mean what its author thinks."""

    __module__ = "datafusion_skyline"


def warn(message: str) -> None:
    """Points at the caller's line, however deep in the package this is."""
    frame, level = sys._getframe(), 1
    while frame.f_back and os.path.dirname(frame.f_code.co_filename) == os.path.dirname(__file__):
        frame, level = frame.f_back, level + 1
    warnings.warn(message, SkylineWarning, stacklevel=level)


@contextmanager
def explained(what: str) -> Iterator[None]:
    """Makes another library's refusal of some data ours, and says which data it was."""
    try:
        yield
    except (MemoryError, Warning):
        raise
    except Exception as error:
        raise SkylineError(f"{what}: {error}") from error

"""The package's exception and warning, and helpers that raise them."""

import os
import sys
import warnings

from ._native import SkylineError

__all__ = ["SkylineError", "SkylineWarning", "explained", "warn"]


class SkylineWarning(UserWarning):
    """A warning that a call may not mean what its author intended."""

    __module__ = "datafusion_skyline"


def warn(message: str) -> None:
    """Issues a `SkylineWarning` that points at the first line outside this package on the stack."""
    frame, level = sys._getframe(), 1
    while frame.f_back and os.path.dirname(frame.f_code.co_filename) == os.path.dirname(__file__):
        frame, level = frame.f_back, level + 1
    warnings.warn(message, SkylineWarning, stacklevel=level)


class explained:
    """Turns an exception in the block into a `SkylineError` whose message starts with `what`.

    This says which data another library refused. Running out of memory, and a warning that was
    raised as an error, pass through unchanged. It is a class because `contextmanager` is slow
    beside a call on a small array.
    """

    def __init__(self, what: str) -> None:
        self.what = what

    def __enter__(self) -> None:
        pass

    def __exit__(self, kind: object, error: BaseException | None, traceback: object) -> None:
        if isinstance(error, Exception) and not isinstance(error, MemoryError | Warning):
            raise SkylineError(f"{self.what}: {error}") from error

"""The public function `register`, which gives the SQL functions to the package `datafusion`."""

from __future__ import annotations

import sys
from typing import Any

from . import _native
from ._errors import SkylineError
from ._frames import is_a


def register(context: Any) -> None:
    """Adds `skyline`, `skyline_rank` and the other functions to a `datafusion.SessionContext`.

    They are then exact, and hold their input in memory. The clause, sampling and reports need
    this package's own `sql` or `connect`.

    Raises:
        SkylineError: If `datafusion` has another major version than this package was built for.
    """
    if not is_a(context, "datafusion", "SessionContext"):
        raise SkylineError(f"register takes a datafusion.SessionContext, but got {type(context).__name__}")
    datafusion, wanted = sys.modules["datafusion"], _native.ffi_version()
    # The capsules carry no version, so nothing else would keep another one from misreading them.
    version = str(getattr(datafusion, "__version__", "of an unknown version"))
    if version.partition(".")[0] != str(wanted):
        raise SkylineError(
            f"register needs version {wanted} of the package datafusion, but this is datafusion {version}. "
            f"Install it with: pip install 'datafusion=={wanted}.*'"
        )
    for capsule in _native.window_functions():
        context.register_udwf(datafusion.WindowUDF.from_pycapsule(capsule))
    for capsule in _native.aggregate_functions():
        context.register_udaf(datafusion.AggregateUDF.from_pycapsule(capsule))

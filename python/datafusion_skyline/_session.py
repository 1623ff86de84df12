"""The public function `connect`, and its `Session`, which keeps state from one call to the next."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from typing import Any

from . import _native
from ._answer import Answer
from ._errors import SkylineError
from ._sql import answer_of, options_of, parameters_of, source_of


def connect(
    *,
    settings: Mapping[str, Any] | None = None,
    storage_options: Mapping[str, Any] | None = None,
    memory_limit: int | str | None = None,
    cluster: str | None = None,
) -> Session:
    """Opens a session, in which settings, tables, views and prepared statements last.

    The arguments are those of `sql`, and hold for every query of the session.

    Examples:
        >>> with connect() as session:
        ...     session.register("hotels", {"price": [80, 120, 130], "stars": [2, 4, 3]})
        ...     _ = session.sql("CREATE VIEW best AS FROM hotels SKYLINE OF price, stars MAX")
        ...     session.sql("SELECT max(price) AS most FROM best").to_arrow().to_pylist()
        [{'most': 120}]
    """
    return Session(_native.Session(*options_of(settings, storage_options, memory_limit, cluster)))


class Session:
    """A SQL session, as `connect` returns it. Threads may share one, and their calls take turns."""

    __module__ = "datafusion_skyline"

    def __init__(self, native: _native.Session) -> None:
        self._native: _native.Session | None = native

    def sql(self, query: str, params: Sequence[Any] | Mapping[str, Any] | None = None) -> Answer:
        """Runs one statement or several, as the function `sql` does, and keeps their effects.

        If a statement fails or is interrupted, those before it stay in effect.
        """
        return answer_of(*self._open().sql(query, [], parameters_of(params)))

    def register(self, name: str, data: Any) -> None:
        """Makes `data` the table `name`, in the place of any table or view of that name.

        `data` is anything that the `tables` of the function `sql` may hold. A view that was made
        before keeps the table that it was made from.
        """
        if not isinstance(name, str):
            raise SkylineError(
                f"register takes a name and then a table, and not a {type(name).__name__} first"
            )
        answer_of(*self._open().sql("", [(name, source_of(name, data))], None))

    def close(self) -> None:
        """Frees the session's tables, once any running call has ended. Its answers stay valid."""
        self._native = None

    def __enter__(self) -> Session:
        self._open()
        return self

    def __exit__(self, *_: object) -> None:
        self.close()

    def _open(self) -> _native.Session:
        if (native := self._native) is None:
            raise SkylineError("the session is closed")
        return native

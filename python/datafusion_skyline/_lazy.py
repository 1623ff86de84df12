"""Collects only the compared columns of a Polars LazyFrame, and fetches the others on demand."""

from __future__ import annotations

from collections.abc import Callable, Iterator
from typing import TYPE_CHECKING, Any

from ._criteria import Choice
from ._frames import Header

if TYPE_CHECKING:
    from numpy.typing import NDArray


class Narrowed:
    """The compared columns of a LazyFrame, collected."""

    def __init__(self, lazy: Any, choice: Choice) -> None:
        self.lazy, self.schema = lazy, lazy.collect_schema()
        header = Header(self.schema.names())
        #: The same choice by names, which fits any frame that has these columns.
        self.choice = choice.by_labels(header)
        places = self.choice.directions(header)
        self.compared = self._select([header.labels[place] for place in places]).collect()

    def take(self, rows: NDArray[Any], find_again: Callable[[Any], NDArray[Any]]) -> Any:
        """Returns a LazyFrame of these rows of `compared`, with all the columns of the original.

        Collecting that runs the original again, for the columns that are then wanted. A plan such
        as `group_by` may give its rows in another order each time. So if the rows at these places
        no longer have the compared values, `find_again` chooses the rows of the new run.
        """
        import polars as pl
        from polars.io.plugins import register_io_source

        kept, names = self.compared[rows], self.schema.names()
        if kept.width == len(names):
            return kept.select(pl.nth([kept.columns.index(name) for name in names])).lazy()
        # The function below must not keep all the compared rows alive.
        del self.compared

        def fetch(
            wanted: list[str] | None, predicate: Any, limit: int | None, _: int | None
        ) -> Iterator[Any]:
            wanted = names if wanted is None else wanted
            tested = [] if predicate is None else predicate.meta.root_names()
            needed = list(dict.fromkeys([*kept.columns, *wanted, *tested]))
            found = kept if len(needed) == kept.width else self._rows(needed, rows)
            if not found[:, : kept.width].equals(kept):
                found = self._select(needed).collect()
                found = found[find_again(found)]
            found = found if limit is None else found.head(limit)
            yield (found if predicate is None else found.filter(predicate))[:, wanted]

        return register_io_source(fetch, schema=self.schema)

    def _select(self, names: list[Any]) -> Any:
        """Selects columns by position, since Polars would take a name such as `^a$` for a pattern."""
        import polars as pl

        return self.lazy.select(pl.nth([self.schema.names().index(name) for name in names]))

    def _rows(self, names: list[Any], rows: NDArray[Any]) -> Any:
        """Collects the given columns of the rows with these numbers."""
        import polars as pl

        number = "_" * (1 + max(map(len, names)))
        numbered = self._select(names).with_row_index(number)
        return numbered.filter(pl.col(number).is_in(rows.tolist())).drop(number).collect()

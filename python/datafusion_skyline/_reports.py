"""Stores a report in the metadata of rows, and removes one that was about other rows."""

from __future__ import annotations

import json
from typing import Any, TypeAlias

from ._native import Table

Report: TypeAlias = dict[str, Any]

#: The key of the report's JSON in the metadata of an Arrow schema. `COPY` uses it in Parquet too.
ARROW_KEY = "skyline.report"
#: The key of the report in the `attrs` of a pandas DataFrame.
PANDAS_KEY = "skyline"


def pandas_with_report(frame: Any, report: Report | None) -> Any:
    """Gives `frame` this report or none, in the place of any that it has, and returns it."""
    frame.attrs.pop(PANDAS_KEY, None)
    if report:
        frame.attrs[PANDAS_KEY] = dict(report)
    return frame


def arrow_with_report(rows: Any, report: Report | None) -> Any:
    """Returns a pyarrow Table or RecordBatch with this report or none, in the place of any it has."""
    old = rows.schema.metadata or {}
    new = _without_report(old) | ({ARROW_KEY.encode(): json.dumps(report).encode()} if report else {})
    return rows if new == old else rows.replace_schema_metadata(new or None)


def without_report(rows: Table) -> Table:
    """Returns `rows` without any report in their schema."""
    old = {key.encode(): value.encode() for key, value in rows.metadata().items()}
    new = _without_report(old)
    return rows if new == old else rows.with_metadata({k.decode(): v.decode() for k, v in new.items()})


def _without_report(metadata: dict[bytes, bytes]) -> dict[bytes, bytes]:
    """Returns a schema's metadata without a report, also in the two places for pandas' `attrs`."""
    kept = {key: value for key, value in metadata.items() if key != ARROW_KEY.encode()}
    for key, member in ((b"PANDAS_ATTRS", None), (b"pandas", "attributes")):
        if PANDAS_KEY.encode() not in kept.get(key, b""):
            continue
        try:
            whole = json.loads(kept[key])
            del (whole[member] if member else whole)[PANDAS_KEY]
        except (ValueError, LookupError, TypeError):
            continue
        kept[key] = json.dumps(whole).encode()
    return kept

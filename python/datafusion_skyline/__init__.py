"""Pareto fronts (skylines) of DataFrames, arrays, files and lakes.

A skyline is the set of rows that no other row beats on every criterion.

>>> import pandas as pd
>>> import datafusion_skyline as sky
>>> hotels = pd.DataFrame({"price": [80, 120, 130], "stars": [2, 4, 3]})
>>> sky.skyline(hotels, min="price", max="stars")
   price  stars
0     80      2
1    120      4
"""

# NumPy, pyarrow and the rest are imported where they are used, to keep this import quick.
from ._answer import Answer
from ._errors import SkylineError, SkylineWarning
from ._ffi import register
from ._fronts import layers, mask, skyline
from ._measures import (
    beaten_by,
    crowding_distance,
    hypervolume,
    hypervolume_contribution,
    knee_score,
    skyline_gap,
)
from ._native import VERSION as __version__
from ._plot import plot
from ._session import Session, connect
from ._sql import sql

__all__ = [
    "Answer",
    "Session",
    "SkylineError",
    "SkylineWarning",
    "__version__",
    "beaten_by",
    "connect",
    "crowding_distance",
    "hypervolume",
    "hypervolume_contribution",
    "knee_score",
    "layers",
    "mask",
    "plot",
    "register",
    "skyline",
    "skyline_gap",
    "sql",
]

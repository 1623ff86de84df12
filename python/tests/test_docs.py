"""The examples in docstrings, the README and the package's page all run."""

import doctest
import importlib
import pkgutil
import re
from pathlib import Path

import matplotlib
import pytest

import datafusion_skyline as sky

matplotlib.use("agg")
ROOT = Path(__file__).parents[2]


def test_docstrings():
    names = [module.name for module in pkgutil.iter_modules(sky.__path__, "datafusion_skyline.")]
    results = [doctest.testmod(module) for module in [sky, *map(importlib.import_module, names)]]
    assert sum(result.attempted for result in results) > 20 and not any(result.failed for result in results)


@pytest.mark.parametrize("page", ["README.md", "docs/python.md", "docs/plots.md"])
def test_pages(page, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setenv("SKYLINE_NO_CACHE", "true")
    create = (ROOT / "sql/hotels.sql").read_text().split(";")[0]
    hotels = sky.sql(
        f"{create}; COPY hotels TO 'hotels/' STORED AS PARQUET; SELECT * FROM hotels"
    ).to_pandas()

    blocks = re.findall(r"```python\n(.*?)```", (ROOT / page).read_text(), re.DOTALL)
    assert blocks
    exec("".join(blocks).replace("s3://lake/", ""), {"hotels": hotels})

"""Paths, data and reference values that the tests share."""

import json
from pathlib import Path

import pandas as pd
import pytest

ROOT = Path(__file__).resolve().parents[1]
EXTERNAL = ROOT.parent / "shared" / "external"

needs_owtemps = pytest.mark.skipif(
    not (EXTERNAL / "owtemps.rda").exists(),
    reason="owtemps.rda is not distributed with the project; put it in ../shared/external",
)


def reference(name):
    return json.loads((ROOT / "tests" / "reference" / f"{name}.json").read_text())


def table(name):
    return pd.read_csv(ROOT / "datasets" / f"{name}.csv")

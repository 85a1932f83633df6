import matplotlib
import pytest
from matplotlib import pyplot

from tests.support import EXTERNAL

matplotlib.use("Agg")


@pytest.fixture(autouse=True)
def _isolated(monkeypatch):
    if EXTERNAL.exists():
        monkeypatch.setenv("CHANDWICH_DATA", str(EXTERNAL))
    yield
    pyplot.close("all")

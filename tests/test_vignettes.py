import re
import shutil

import pytest

from tests.support import ROOT, needs_owtemps
from vignettes.build import rebuilt

PAGES = [
    pytest.param(
        page, id=page.stem, marks=[needs_owtemps] if "owtemps()" in page.read_text("utf-8") else []
    )
    for page in sorted((ROOT / "vignettes").glob("*.md"))
]


@pytest.mark.parametrize("page", PAGES)
def test_output_is_current_and_figures_are_made(page, tmp_path):
    shutil.copytree(ROOT / "datasets", tmp_path / "datasets")
    folder = tmp_path / "vignettes"
    (folder / "figures").mkdir(parents=True)
    text = page.read_text("utf-8")
    assert rebuilt(text, folder) == text, "stale: run python vignettes/build.py"
    for figure in re.findall(r"\]\((figures/[^)]+)\)", text):
        assert (folder / figure).exists()
        assert (page.parent / figure).exists()


def test_readme_output_is_current(tmp_path):
    text = (ROOT / "README.md").read_text("utf-8")
    assert rebuilt(text, tmp_path) == text, "stale: run python vignettes/build.py"
    assert (tmp_path / "sealevel.png").exists()

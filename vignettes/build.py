"""Rebuild the vignettes in place: python vignettes/build.py [name ...]

A vignette is one Markdown file. Its ``python`` blocks run in order in this folder, as notebook
cells do, and what each prints is written into a ``text`` block straight after it. Blocks save
their own figures under figures/. With no names, the README's examples are rebuilt too.
"""

import ast
import contextlib
import io
import re
import sys
from pathlib import Path

import matplotlib

matplotlib.use("Agg")
from matplotlib import pyplot

FOLDER = Path(__file__).resolve().parent
CELL = re.compile(r"^```python\n(.*?)^```\n(?:\n```text\n.*?^```\n)?", re.DOTALL | re.MULTILINE)


def run_cell(code, namespace):
    """Return what the code prints, followed by the value of a closing expression."""
    tree = ast.parse(code)
    last = tree.body.pop() if isinstance(tree.body[-1], ast.Expr) else None
    with contextlib.redirect_stdout(io.StringIO()) as printed:
        exec(compile(tree, "<cell>", "exec"), namespace)
        if last is not None:
            value = eval(compile(ast.Expression(last.value), "<cell>", "eval"), namespace)
            if value is not None:
                print(repr(value))
    return "\n".join(line.rstrip() for line in printed.getvalue().rstrip().splitlines())


def rebuilt(text, folder):
    """Return the page with fresh output, running its code in `folder`."""
    namespace = {"__name__": "__vignette__"}

    def replace(match):
        output = run_cell(match[1], namespace)
        return f"```python\n{match[1]}```\n" + (f"\n```text\n{output}\n```\n" if output else "")

    try:
        with contextlib.chdir(folder), matplotlib.rc_context({"savefig.dpi": 110}):
            return CELL.sub(replace, text)
    finally:
        pyplot.close("all")


if __name__ == "__main__":
    sys.path.insert(0, str(FOLDER.parent))  # this checkout, not an installed copy
    for page in [FOLDER / f"{name}.md" for name in sys.argv[1:]] or sorted(FOLDER.glob("*.md")):
        page.write_text(rebuilt(page.read_text("utf-8"), FOLDER), "utf-8")
        print(page.name)
    if not sys.argv[1:]:
        readme = FOLDER.parent / "README.md"
        text = rebuilt(readme.read_text("utf-8"), FOLDER.parent / "docs" / "figures")
        readme.write_text(text, "utf-8")

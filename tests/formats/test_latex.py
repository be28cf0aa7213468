"""Tables as LaTeX: they need no package, fit the page, and keep users' text as text."""

import re
import shutil
import subprocess
from pathlib import Path

import pytest

from jdcev_fem.formats.latex import latex
from jdcev_fem.results.sheet import Column, Sheet

PUBLISHED = sorted((Path(__file__).parents[2] / "docs/results").glob("*.tex"))
HOSTILE = r'[\input{x}_$^&%#~<b>"é網格' + "/WWW" * 30
LARGE = Sheet(
    "large",
    HOSTILE[:20],
    [Column("mesh", "Mesh"), *(Column(f"e{k}", f"The error {k}", ".2e") for k in range(14))],
    [[HOSTILE if row == 3 else row, *[-1.5e-12 * row] * 14] for row in range(70)],
)


def test_a_large_table_is_split_and_loses_no_cell():
    text = latex(LARGE)
    assert text.count(r"\times") == 69 * 14
    assert text.count(r"\label") == 1 < text.count(r"\begin{table}")
    assert text.isascii()
    assert r"\input" not in text


def test_no_published_table_is_split():
    assert not [path.name for path in PUBLISHED if "continued" in path.read_text()]


@pytest.mark.skipif(not shutil.which("pdflatex"), reason="needs TeX Live")
def test_every_table_compiles_with_no_package_and_fits_the_page(tmp_path):
    tables = "\\clearpage\n".join([latex(LARGE), *(path.read_text() for path in PUBLISHED)])
    document = rf"\documentclass{{article}}\begin{{document}}{tables}\end{{document}}"
    (tmp_path / "all.tex").write_text(document)
    command = ["pdflatex", "-halt-on-error", "-interaction=nonstopmode", "all.tex"]
    done = subprocess.run(command, cwd=tmp_path, capture_output=True, text=True, timeout=60)
    assert done.returncode == 0, done.stdout
    assert not re.findall(r"Overfull.*|Float too large.*", done.stdout)


def test_a_notebook_shows_text_as_text():
    page = LARGE._repr_html_()
    assert "<b>" not in page
    assert "&lt;b&gt;" in page

"""The examples of the README and the docs run as they stand, and their links lead somewhere.

A page's ```python blocks share a namespace, and its ```console blocks' `$ jdcev` lines run between
them, in a scratch folder with copies of meshes/ and examples/. ```sh blocks are not run.
"""

import re
import shlex
import shutil
from pathlib import Path

import pytest

import jdcev_fem
from jdcev_fem.cli.main import COMMANDS

ROOT = Path(__file__).parents[1]
PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").rglob("*.md"))]
BLOCK = re.compile(r"^( *)```(\S*)\n(.*?)^\1```$", re.MULTILINE | re.DOTALL)


def examples(page):
    """Each block that runs, as (language, line number, text)."""
    text = page.read_text(encoding="utf-8")
    return [
        (found[2], text.count("\n", 0, found.start(3)), re.sub(f"(?m)^{found[1]}", "", found[3]))
        for found in BLOCK.finditer(text)
        if found[2] in ("python", "console")
    ]


def commands(block):
    """Each `$ jdcev` line's arguments, with the output that the page shows for it."""
    for entry in re.split(r"(?m)^\$ ", block.replace("\\\n", " "))[1:]:
        line, _, shown = entry.partition("\n")
        program, *arguments = shlex.split(line, comments=True)
        if program == "jdcev":
            yield arguments, shown


def name_of(page):
    return str(page.relative_to(ROOT))


@pytest.mark.parametrize("page", [page for page in PAGES if examples(page)], ids=name_of)
def test_examples_run(page, jdcev, tmp_path, monkeypatch):
    for folder in ("meshes", "examples"):
        shutil.copytree(ROOT / folder, tmp_path / folder)
    monkeypatch.chdir(tmp_path)
    namespace = {"__name__": "__main__"}
    for language, line, text in examples(page):
        if language == "python":
            exec(compile("\n" * line + text, page, "exec"), namespace)
            continue
        for arguments, shown in commands(text):
            outcome = jdcev(*arguments)
            # A page may show a command that fails, and must then quote its message.
            if error := re.search(r"(?m)^error: .*", shown):
                assert outcome.status != 0
                assert error[0] in outcome.err
            else:
                assert outcome.status == 0, f"jdcev {shlex.join(arguments)}: {outcome.err}"
            if price := re.search(r"(?m)^Price +(\S+)", shown):
                printed = re.search(r"(?m)^Price +(\S+)", outcome.out)[1]
                decimals = min(len(number.partition(".")[2]) for number in (price[1], printed))
                assert float(printed) == pytest.approx(float(price[1]), abs=1.5 * 10**-decimals)


def anchors(page):
    text = BLOCK.sub("", page.read_text(encoding="utf-8"))
    headings = re.findall(r"(?m)^#+ (.*)", text)
    return {re.sub(r"[^\w\- ]", "", heading.lower()).replace(" ", "-") for heading in headings}


@pytest.mark.parametrize("page", PAGES, ids=name_of)
def test_links_lead_somewhere(page):
    """As plain files, the README included. scripts/docs checks the links of the site."""
    text = re.sub(r"`[^`\n]*`", "", BLOCK.sub("", page.read_text(encoding="utf-8")))
    for link in re.findall(r"\]\((?!\w+:)([^)\s]+)\)", text):
        file, _, anchor = link.partition("#")
        target = page.parent / file if file else page
        assert target.exists(), link
        assert not anchor or anchor in anchors(target), link


def test_every_command_and_every_option_of_price_is_listed(jdcev):
    page = (ROOT / "docs" / "commands.md").read_text(encoding="utf-8")
    options = re.findall(r"(?m)^  (--[\w-]+)", jdcev("price", "--help").out)
    wanted = [*options, *(f"jdcev {name}" for name in COMMANDS)]
    assert not [words for words in wanted if f"`{words}" not in page]


def test_the_api_page_has_every_public_name_once():
    page = (ROOT / "docs" / "api.md").read_text(encoding="utf-8")
    assert sorted(re.findall(r"(?m)^\.\. auto\w+:: (\w+)", page)) == sorted(jdcev_fem.__all__)

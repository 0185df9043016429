"""The site has every public name, typeset formulas and working links; the manual, every source."""

import ast
import importlib.util
import re
import subprocess
import sys
from collections import Counter
from pathlib import Path

import pytest

import incomplete_ct as ict

ROOT = Path(__file__).parents[1]
DOCS = ROOT / "docs"
FILES = {
    "README.md": "# Front\n",
    "package/code.py": "",
    "docs/index.md": "# Front\n\nSee [a page](part/page.md#a-heading).\n\n```{toctree}\npart/page\n"
    "interface\nreference\nfaults\n```\n",
    "docs/interface.md": "# The interface\n",
    "docs/part/page.md": "# Page\n\n## A heading\n\n[the README](../../README.md), "
    "[code](../../package/code.py), [a folder](../../package/), $5 or $6, and $\\hat\\theta_c$.\n",
    "docs/faults.md": "# Faults\n\n[a](absent.md), [b](part/page.md#absent), $\\nonsense$\n",
}


@pytest.fixture(scope="module")
def built(tmp_path_factory):
    """Build the API reference and a few made-up pages; give the site and the warnings."""
    for module in ("sphinx", "myst_parser", "numpydoc", "furo"):
        if importlib.util.find_spec(module) is None:
            pytest.skip("needs the docs extra")
    root = tmp_path_factory.mktemp("site")
    reference = (DOCS / "reference.md").read_text(encoding="utf-8")
    for name, text in {**FILES, "docs/reference.md": reference}.items():
        (root / name).parent.mkdir(parents=True, exist_ok=True)
        (root / name).write_text(text, encoding="utf-8")
    command = [sys.executable, "-m", "sphinx", "-q", "-c", DOCS, root / "docs", root / "html"]
    run = subprocess.run(command, capture_output=True, text=True, check=True)
    return root / "html", run.stderr


def read(site, pattern):
    return "".join(page.read_text(encoding="utf-8") for page in site.glob(pattern))


def public_names():
    for name in ict.__all__:
        thing = getattr(ict, name)
        if isinstance(thing, type):
            elsewhere = set(getattr(thing, "__dataclass_fields__", ()))
            elsewhere.update(*(vars(b) for b in thing.__mro__ if "sklearn" in b.__module__))
            members = [m for m in dir(thing) if not m.startswith("_") and m not in elsewhere]
        else:
            members = getattr(thing, "__all__", ())
        yield from (name, *(f"{name}.{member}" for member in members))


def test_the_reference_has_every_public_name_and_no_private_module(built):
    pages = read(built[0], "reference/*.html")
    described = set(re.findall(r'id="(?:module-)?incomplete_ct\.([\w.]+)"', pages))
    assert described == set(public_names())
    mentioned = set(re.findall(r"incomplete_ct\.(\w+)", pages))
    assert mentioned == set(ict.__all__)


def test_links_out_of_the_manual_work(built):
    site, _ = built
    page = read(site, "part/page.html")
    assert "the README, " in page
    assert (site / "part" / re.search(r'href="([^"]*code\.py)"', page)[1]).is_file()
    assert ", a folder, " in page
    assert 'href="part/page.html#a-heading"' in read(site, "index.html")


def test_formulas_are_typeset_and_nothing_is_fetched(built):
    page = read(built[0], "part/page.html")
    assert page.count("<math") == 1
    assert "<msub>" in page  # beside the accented letter, not under it
    assert "$5 or $6" in page
    assert not re.search(r'<(script|link|img)[^>]*="(https?:)?//', read(built[0], "**/*.html"))


def test_a_broken_link_anchor_or_formula_is_a_warning(built):
    warnings = [line for line in built[1].splitlines() if "WARNING" in line or "ERROR" in line]
    assert len(warnings) == 3
    assert all("faults.md" in line for line in warnings)


def test_each_source_of_a_docstring_stands_once_in_the_references():
    page = (DOCS / "references.md").read_text(encoding="utf-8")
    listed = Counter(re.findall(r"\| ([^|(]+\(\d{4}[a-z]?\))\. ", page))
    assert set(listed.values()) == {1}
    cited = set()
    for path in (ROOT / "incomplete_ct").rglob("*.py"):
        for node in ast.walk(ast.parse(path.read_text(encoding="utf-8"))):
            if isinstance(node, ast.Module | ast.ClassDef | ast.FunctionDef):
                section = (ast.get_docstring(node) or "").partition("References\n----------")[2]
                cited.update(re.findall(r"^([^.(\n]+\(\d{4}[a-z]?\))[.,]", section, re.MULTILINE))
    assert "Louis (1982)" in cited
    assert sorted(cited - set(listed)) == []

"""The examples in the README and the docs, with their printed output."""

import doctest
import os
import re
from pathlib import Path

import pytest
from cases import slow_after_first

import dcdp_jax as dcdp

ROOT = Path(__file__).parents[1]
PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]
EXAMPLES = {
    page: re.findall(r"```pycon\n(.*?)```", page.read_text("utf-8"), re.S) for page in PAGES
}


@pytest.mark.parametrize(
    "page", slow_after_first(filter(EXAMPLES.get, PAGES)), ids=lambda p: p.name
)
def test_examples(page):
    for package in re.findall(r">>> import .*(pandas|polars|statsmodels)", "".join(EXAMPLES[page])):
        pytest.importorskip(package)
    if "DCDP_DATA" in "".join(EXAMPLES[page]) and not os.environ.get("DCDP_DATA"):
        pytest.skip("it would download its data")
    test = doctest.DocTestParser().get_doctest("\n".join(EXAMPLES[page]), {}, page.name, None, 0)
    failed, attempted = doctest.DocTestRunner(optionflags=doctest.ELLIPSIS).run(test)
    assert attempted and not failed


def test_the_api_page_names_everything_public():
    page = (ROOT / "docs" / "api.md").read_text("utf-8")
    modules = dcdp, dcdp.models, dcdp.datasets, dcdp.metrics
    assert [name for m in modules for name in m.__all__ if f"`{name}" not in page] == []

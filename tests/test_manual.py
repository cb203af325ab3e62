"""The Python in the manual runs as it stands."""

import re

import pytest

from tests.support import ROOT, python

NAN = re.compile(r"(?<![a-z])nan(?![a-z])", re.IGNORECASE)
PAGES = [
    page for page in [ROOT / "README.md", *sorted(ROOT.glob("docs/*.md"))] if "```python" in page.read_text()
]


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_the_code_of_a_page_runs(page, tmp_path):
    code = "\n".join(re.findall(r"```python\n(.*?)```", page.read_text(), re.DOTALL))
    output = python("-c", code, folder=tmp_path)
    assert not NAN.search(output), output


@pytest.mark.parametrize(
    "text", ["[nan", "[1. nan]", "Array(nan, dtype=float32)", "crps=NaN", "-nan%", "nan"]
)
def test_a_nan_is_found_however_it_is_printed(text):
    assert NAN.search(text)
    assert not NAN.search(text.lower().replace("nan", "dominant"))

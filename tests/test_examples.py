"""The examples, and the Python in the manual, run as they stand."""

import re
import subprocess
import sys
from pathlib import Path

import pytest

ROOT = Path(__file__).resolve().parents[1]
PAGES = [
    page for page in [ROOT / "README.md", *sorted(ROOT.glob("docs/*.md"))] if "```python" in page.read_text()
]


def python(*arguments, folder=None):
    done = subprocess.run([sys.executable, *map(str, arguments)], capture_output=True, text=True, cwd=folder)
    assert done.returncode == 0, done.stderr
    return done.stdout


def test_training_through_the_fit_improves_a_held_out_year():
    lines = python(ROOT / "examples/train_through_fit.py", "--steps", 60).splitlines()
    plain, trained, truth = (float(line.split()[-1]) for line in lines[1:])
    assert truth < trained < 0.95 * plain


def test_the_model_change_experiments_rank_the_schemes_as_the_paper_does(tmp_path):
    lines = python(ROOT / "examples/training_schemes.py", "--stations", 4, "--figures", tmp_path).splitlines()
    before, after = (
        dict(zip(lines[1].split(), map(float, line.split()[-7:]), strict=False)) for line in lines[2:4]
    )
    assert before["smooth"] < before["sliding"] < before["raw"]
    assert after["adaptive"] < after["plus"] < after["smooth"]
    assert after["sliding"] < after["plus"]
    assert (tmp_path / "after_the_change.png").stat().st_size > 0


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_the_code_of_a_page_runs(page, tmp_path):
    code = "\n".join(re.findall(r"```python\n(.*?)```", page.read_text(), re.DOTALL))
    assert "nan" not in python("-c", code, folder=tmp_path).lower().split()

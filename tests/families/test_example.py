"""`examples/own_family.py` runs as it stands, and its family beats the normal one."""

import re

import numpy as np
from scipy import stats

from tests.support import ROOT, python

EXAMPLE = ROOT / "examples/own_family.py"


def test_the_example_is_short_and_uses_public_names_alone():
    text = EXAMPLE.read_text()
    assert len(text.splitlines()) <= 80
    assert not re.search(r"[. ]_[a-z]", text)


def test_the_example_runs_from_any_folder_and_leaves_no_file(tmp_path):
    normal, gumbel, coming = (part.splitlines() for part in python(EXAMPLE, folder=tmp_path).split("\n\n"))
    assert not list(tmp_path.iterdir())
    column = normal[1].split().index("crps") + 1
    assert float(gumbel[-1].split()[column]) < float(normal[-1].split()[column])

    # The quantiles that the loaded model predicts are a Gumbel's.
    assert coming[0].split() == ["time", "loc", "scale", "q50", "q99"]
    loc, scale, *quantiles = np.array([line.split()[1:] for line in coming[1:]], float).T
    np.testing.assert_allclose(quantiles, stats.gumbel_r.ppf([[0.5], [0.99]], loc, scale), rtol=1e-5)

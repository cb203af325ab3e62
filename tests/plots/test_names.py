"""A name stays text in a figure, whatever is in it."""

import io
from xml.etree import ElementTree

import numpy as np
import pytest

from jaxpost import plots
from jaxpost.distributions import ModifiedCholesky, Normal

OBS, JOINT = np.array([0.0, 1, 1]), ModifiedCholesky(np.zeros((3, 1)), np.ones(1), np.zeros((1, 1)))


@pytest.mark.parametrize(("name", "shown"), [("_old", "_old"), ("a\x0bb\x00", "a b "), ("$^$", r"\$^\$")])
@pytest.mark.parametrize(
    "draw",
    [
        lambda name: plots.reliability(OBS, OBS, 2, label=name),
        lambda name: plots.exceedance_curve(OBS, Normal(OBS, 1.0), [0.5], label=name),
        lambda name: plots.lead_variances([1, 2, 3], JOINT, labels=[name]),
    ],
)
def test_a_legend_shows_the_name_and_is_valid_svg(draw, name, shown):
    ax = draw(name)
    assert [text.get_text() for text in ax.get_legend().get_texts() if text.get_text() != "Observed"] == [
        shown
    ]
    ax.figure.savefig(svg := io.BytesIO(), format="svg")
    ElementTree.fromstring(svg.getvalue())

import base64
import json
import re
from html.parser import HTMLParser
from xml.etree import ElementTree

import numpy as np
import pandas as pd
import pytest

import jaxpost as jp
from jaxpost.cli._report import page
from tests.labelled.grids import by_issue_time
from tests.labelled.tables import ROLES, station_table


class Page(HTMLParser):
    def __init__(self, content):
        super().__init__()
        self.text, self.tags, self.figures = "", set(), {}
        self.feed(content)

    def handle_starttag(self, tag, attributes):
        self.tags.add(tag)
        attributes = dict(attributes)
        assert "href" not in attributes
        if "src" in attributes:
            drawing = base64.b64decode(
                attributes["src"].removeprefix("data:image/svg+xml;base64,"), validate=True
            )
            self.figures[attributes["alt"]] = "".join(ElementTree.fromstring(drawing).itertext())

    def handle_data(self, data):
        self.text += data


def test_hindcast_and_verify_report_alike_with_no_flags(jaxpost, tmp_path):
    names = ("<b>x</b>", "=1+1", "$a$ 東京")
    table = pd.concat([station_table(names).eval("obs = obs + 3").assign(lead_h=hours) for hours in (24, 48)])
    table.to_parquet(source := tmp_path / "in.parquet")
    out, reports = tmp_path / "out.csv", [tmp_path / "hindcast.html", tmp_path / "verify.html"]
    first = jaxpost(
        "hindcast", source, "--scheme", "sliding", "--output", out, "--report", reports[0], "--json"
    )
    second = jaxpost("verify", out, "--report", reports[1], "--json")
    assert "chose --obs obs --time date --lead lead_h --members m1,m2,m3 --by station" in first.stderr
    ours, again = (json.loads(done.stdout)["summary"][1] for done in (first, second))
    assert again == pytest.approx(ours)
    for report in (Page(path.read_text("utf-8")) for path in reports):
        assert f"The sliding scheme won.Its error is {ours['skill']:.1%} lower" in report.text
        assert "That gain is significant" in report.text
        assert "Too few past rows" in report.text
        assert not report.tags & {"b", "script", "link"}
        assert all(name in report.text and name in report.figures["By station"] for name in names)
        assert {"By lead time", "sliding", "b1: location slope"} <= set(report.figures)


def report_of(result):
    return Page(page(result, "a test", 0.9))


def test_the_verdict_follows_the_scores():
    table = jp.labelled.hindcast(station_table(("A",), 200), **ROLES, schemes="sliding").forecasts
    twin = table.assign(
        scheme="twin", loc=table["loc"] + np.random.default_rng(0).normal(0, 0.02, 200), crps=np.nan
    )
    text = report_of(jp.labelled.verify(pd.concat([table, twin]).assign(raw_crps=table["crps"] / 2))).text
    assert re.search(
        r"The raw forecast won.*% higher than that of the raw forecast. That loss is significant", text
    )
    assert re.search(r"the next best, \w+\. That is not significant", text)


@pytest.mark.parametrize(
    ("result", "words"),
    [
        (
            lambda: jp.labelled.hindcast(station_table(length=5), **ROLES, schemes="sliding"),
            "Nothing could be scored",
        ),
        (
            lambda: jp.labelled.hindcast(station_table(length=14), **ROLES, schemes="sliding"),
            "too few times to say",
        ),
        (
            lambda: jp.labelled.verify(station_table([f"S{k}" for k in range(40)], 3)),
            "no other forecast to compare",
        ),
    ],
)
def test_thin_results_get_a_report_too(result, words):
    assert words in report_of(result()).text


def test_a_grid_gets_a_map_and_counts_its_masked_cells():
    report = report_of(jp.labelled.hindcast(by_issue_time(), schemes="sliding"))
    assert any(caption.startswith("By cell") for caption in report.figures)
    assert re.search(r"masked The grid cell.*?sliding116", report.text)

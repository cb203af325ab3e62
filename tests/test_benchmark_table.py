"""The table that `make bench` keeps in the manual."""

from benchmarks import table

ROW = {"job": "A job", "seconds": 0.002, "peer": ("Theirs", 0.5), "accuracy": "Equal", "compilation": 3.21}
ROW |= {"memory": 1.26, "targets": ["100×: met"]}
LINE = "| `{}` | A job | 2.0 ms | Theirs: 0.50 s | 250× | Equal | 3.2 s | 1.3 GB | 100×: met |"


def rows_of(page):
    return [line for line in page.splitlines() if line.startswith("| `")]


def test_a_benchmark_replaces_its_own_rows_and_those_of_another_machine(monkeypatch):
    monkeypatch.setattr(table, "machine", lambda: "Another.")
    page = first = table.PAGE.read_text("utf-8")
    for name, rows in (("late", [ROW, ROW]), ("early", [ROW]), ("late", [ROW])):
        page = table.updated(page, name, rows, ["early", "late"])
    assert rows_of(page) == [LINE.format("early"), LINE.format("late")]
    assert "Machine: Another." in page
    assert page.split("## Accuracy")[1] == first.split("## Accuracy")[1]

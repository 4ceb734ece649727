"""Tables fit the terminal, and give up the least important things first."""

import pytest
from rich.cells import cell_len

from orchestrator.cli.output.terminal import table


@pytest.fixture(autouse=True)
def narrow(monkeypatch):
    monkeypatch.setenv("COLUMNS", "40")


def test_a_table_that_fits_keeps_everything():
    assert table(("A", "B"), [(1, None)], optional=["B"]) == ["A  B", "1  -"]


def test_long_text_moves_below_its_row():
    rows = [(1, "short"), (2, "this note is much too long to stand beside its id")]
    assert table(("ID", "NOTE"), rows) == [
        "ID  NOTE",
        "1   short",
        "2",
        "    this note is much too long to stand",
        "    beside its id",
    ]


def test_optional_columns_go_before_a_name_loses_its_middle():
    lines = table(("NAME", "CPU", "ID"), [("x" * 50 + "_17", "y" * 12, 1)], optional=["CPU"])
    assert lines[1] == "x" * 17 + "..." + "x" * 13 + "_17  1"


def test_a_whole_column_is_never_cut():
    assert "t" * 27 in table(("TASK", "AGENT", "N"), [("t" * 27, "a" * 27, 1)], whole=["TASK"])[1]


@pytest.mark.parametrize("text", ["数据" * 40, "a\tb\x07" * 40, "e\u0301" * 80])
def test_width_is_counted_as_the_terminal_counts_it(text):
    assert max(map(cell_len, table(("NAME", "NOTE"), [(text, text)]))) <= 40

"""Tables as people save them give the jobs of the clean table, and doubts give one warning."""

import json
from datetime import date

import openpyxl
import pytest

from tests.support.specs import commands, job, load, problems

ROWS = "a,Zürich,0.5\nb,Oslo,2\nc,Rome,30\n"
CLEAN = "sample name,city,lr\n" + ROWS
JOBS = {"ja": "echo Zürich 0.5", "jb": "echo Oslo 2", "jc": "echo Rome 30"}


def workflow(command="echo {city} {lr}", file="t.csv", top=None, **keys):
    jobs = [job("j{Sample Name}", command, parameters_file=file, **keys)]
    return json.dumps({"name": "w", "jobs": jobs, **(top or {})})


@pytest.fixture
def read(tmp_path):
    def reading(content, *arguments, loader=load, **keys):
        data = content if isinstance(content, bytes) else content.encode()
        (tmp_path / "t.csv").write_bytes(data)
        return loader(workflow(*arguments, **keys), "w.json", folder=tmp_path)

    return reading


@pytest.mark.parametrize(
    "text",
    [
        "SAMPLE_NAME, City ,LR\n" + ROWS,
        '"Sample\nName",city,lr\n' + ROWS,
        "# sample name,city,lr\n" + ROWS,
        "Report,,\n,,\n" + CLEAN,
        '"Best" samples\nCity\n\n' + CLEAN,
        '# Exported: 2020, by me, "so\n# Source: x\n' + CLEAN,
        "Runs; all of them; May\n" + CLEAN.replace(",", "\t"),
        "sep=;\n" + CLEAN.replace(",", ";"),
        f"```csv\n{CLEAN}```\n",
        CLEAN.replace("\n", ",x,x\n"),
    ],
)
def test_the_same_jobs_and_no_warning(read, text):
    graph = read(text)
    assert (commands(graph), graph.warnings) == (JOBS, [])


@pytest.mark.parametrize(
    ("text", "place"),
    [
        ("Details,,Values\n" + CLEAN, "t.csv:1"),
        ("Runs, May, all, final\n" + CLEAN, "t.csv:1"),
        (CLEAN.replace("\n", ",,\n").replace("2,,", "2,,check this"), "t.csv:3"),
        (CLEAN + "\nSource: me\nChecked twice\n", "t.csv:6"),
        (CLEAN.replace("b,", "# left out\nb,"), "t.csv:3"),
    ],
)
def test_the_same_jobs_and_one_warning(read, text, place):
    graph = read(text)
    (warning,) = graph.warnings
    assert commands(graph) == JOBS and place in warning


@pytest.mark.parametrize(
    ("text", "expected"),
    [
        (CLEAN + "Total,,32.5\n", 't.csv:5: "Total, 32.5" looks like a row of totals'),
        (CLEAN.replace("a,Z", ",,mg/L\na,Z"), 't.csv:2: "mg/L" looks like a row of units'),
        (CLEAN + "sample name,city,lr\n", "t.csv:5: " + '"sample name, city, lr" looks like the'),
        (CLEAN + "d,,1\ne,,2\n", 't.csv:5: column "city" is empty (also on line 6)'),
        (CLEAN + "d,x,n/a\n", 't.csv:5: column "lr" has text among its numbers'),
        (CLEAN + "d,x,#REF!\n", 't.csv:5: column "lr" holds a spreadsheet'),
        (CLEAN + 'd,x,"1,200"\n', 't.csv:5: column "lr" may have decimal commas or thousands'),
        (CLEAN.replace("city", "cty"), "Did you mean {cty}?"),
        (CLEAN.replace("city", "town"), "The columns of t.csv are sample name, town, lr"),
    ],
)
def test_a_doubtful_row_stays_a_job_and_is_named_once(read, text, expected):
    graph = read(text, "echo {city:q} {lr:q}")
    (warning,) = graph.warnings
    assert expected in warning and len(graph.jobs) == text.count("\n") - 1


def test_a_column_that_no_job_uses_is_not_warned_of(read):
    assert not read(CLEAN + "d,,1\n", "echo {lr}").warnings


def test_one_column_keeps_other_separators_and_quoted_spaces(read):
    graph = read('Names\nsample name\na;b\nc|d|e\n" f "\n', "true")
    assert list(commands(graph)) == ["ja;b", "jc|d|e", "j f "]


def test_rows_that_do_not_fit_give_one_error(read):
    (problem,) = read(CLEAN + "d,x,1,2\n" * 300, loader=problems)
    assert "t.csv:5" in problem and "299 more" in problem


def test_windows_1252_is_read_with_a_warning(read):
    graph = read(CLEAN.encode("cp1252"))
    (warning,) = graph.warnings
    assert commands(graph) == JOBS and "t.csv:2" in warning and '"Zürich"' in warning


def test_an_encoding_can_be_named(read):
    data, named = (
        CLEAN.replace("Zürich", "Київ").encode("cp1251"),
        {"parameters_encoding": "cp1251"},
    )
    for graph in read(data, **named), read(data, top=named):
        assert (graph.jobs[0].command, graph.warnings) == ("echo Київ 0.5", [])
    assert "not an encoding" in read(data, loader=problems, parameters_encoding="hex")[0]
    assert "parameters_encoding" in read(CLEAN.encode() + b"\x81", loader=problems)[0]


def test_a_workbook(tmp_path):
    book = openpyxl.Workbook()
    book.active.append(["Read me first"])
    page = book.create_sheet("Runs")
    for row in (["Report"], [], ["Sample Name", "City", "LR"], ["a", "Zürich", 0.1 + 0.2]):
        page.append(row)
    for row in (["b", date(2024, 1, 31), 2.0], ["c", 501, True], ["d", "x"]):
        page.append(row)
    page["B6"].number_format = "00000"
    book.save(tmp_path / "t.xlsx")
    graph = load(workflow(file="t.xlsx"), folder=tmp_path)
    expected = ["echo Zürich 0.3", "echo 2024-01-31 2", "echo 00501 TRUE", "echo x "]
    assert list(commands(graph).values()) == expected
    assert any('t.xlsx:7: column "LR" is empty' in warning for warning in graph.warnings)


@pytest.mark.parametrize("data", [b"PK\x03\x04 cut off", b"\xd0\xcf\x11\xe0\xa1\xb1"])
def test_a_workbook_that_cannot_be_read(read, data):
    (problem,) = read(data, loader=problems)
    assert "as .xlsx or as CSV" in problem

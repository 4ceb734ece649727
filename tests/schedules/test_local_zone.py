"""Each way of naming the local time zone gives that zone, or an error."""

import shutil
from datetime import datetime, timedelta
from pathlib import Path
from zoneinfo import TZPATH, ZoneInfo

import pytest

from orchestrator.schedules.times import local_zone
from protocol.errors import InvalidInput


def hours_ahead():
    return ZoneInfo(local_zone()).utcoffset(datetime(2030, 1, 1)) / timedelta(hours=1)


@pytest.mark.parametrize(
    "given, hours",
    [("", 0), ("UTC0", 0), ("JST-9", 9), ("<-03>3", -3), ("UTC+5", -5), (":Asia/Tokyo", 9)],
)
def test_a_name_or_a_fixed_offset(monkeypatch, given, hours):
    monkeypatch.setenv("TZ", given)
    assert hours_ahead() == hours


@pytest.mark.parametrize("make", [shutil.copy, lambda source, path: path.symlink_to(source)])
def test_a_copy_of_a_zones_file_or_a_link_to_it(monkeypatch, tmp_path, make):
    files = (Path(folder, "Asia/Tokyo") for folder in TZPATH)
    make(next(filter(Path.exists, files)), tmp_path / "localtime")
    monkeypatch.setenv("TZ", f":{tmp_path}/localtime")
    assert hours_ahead() == 9


@pytest.mark.parametrize("given", ["IST-5:30", "AAA5BBB", "Europe/Pari", "/absent", "XXX-20"])
def test_anything_else_asks_for_a_zone(monkeypatch, given):
    monkeypatch.setenv("TZ", given)
    with pytest.raises(InvalidInput, match="--timezone"):
        local_zone()

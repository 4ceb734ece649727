"""Properties of the parsers that are our own. Bad text gives a ValueError, and nothing else."""

from contextlib import suppress
from decimal import Decimal
from fractions import Fraction

import pytest
from hypothesis import given
from hypothesis import strategies as st

from orchestrator.spec.parameters import parse_values
from orchestrator.spec.templates import fill, filled_length
from protocol.units import format_duration, format_size, parse_duration, parse_size

DECIMALS = st.decimals(-1_000, 1_000, places=3)


@given(st.integers(-99, 99), st.integers(0, 200), st.integers(-9, 9).filter(bool))
def test_a_range_of_whole_numbers_is_pythons_with_its_end(start, span, step):
    sign = 1 if step > 0 else -1
    stop = start + sign * span
    expected = range(start, stop + sign, step)
    assert list(parse_values(f"{start}:{stop}:{step}")) == list(map(str, expected))


@given(DECIMALS, DECIMALS.filter(bool), st.integers(0, 50))
def test_a_range_of_fractions_reaches_its_end_exactly(start, step, steps):
    found = parse_values(f"{start:f}:{start + steps * step:f}:{step:f}")
    assert list(map(Decimal, found)) == [start + n * step for n in range(steps + 1)]


@given(st.lists(st.text("a, []'\\\"", min_size=1), min_size=1))
def test_a_quoted_list_gives_its_items_back(items):
    escaped = (item.replace("\\", "\\\\").replace('"', '\\"') for item in items)
    assert parse_values("[" + ", ".join(f'"{item}"' for item in escaped) + "]") == items


@given(st.lists(st.sampled_from(["{a}", "{b}", "{ a }", "{other}", "${a}", "{a: .x}", "x "])))
def test_only_the_known_slots_are_filled_and_only_once(pieces):
    values = {"a": "{b}", "b": "\\1"}
    expected = "".join({"{a}": "{b}", "{b}": "\\1"}.get(piece, piece) for piece in pieces)
    assert fill("".join(pieces), values) == expected


@given(st.integers(-(10**20), 10**20), st.sampled_from(["03d", "+d", ">30d", "x", ".2f"]))
def test_a_format_is_pythons_and_its_length_is_foreseen(number, form):
    text, value = f"{{n:{form}}}", str(number)
    assert fill(text, {"n": value}) == format(number, form)
    assert len(format(number, form)) <= filled_length(text, {"n": len(value)})


@given(st.integers(0, 99), st.integers(0, 23), st.integers(0, 59), st.integers(0, 59))
def test_each_form_of_a_duration_gives_the_same(d, h, m, s):
    forms = [
        *(f"P{d}DT{h}H{m}M{s}S", f"{d}d{h}h{m}m{s}s", f"{d}-{h}:{m:02}:{s:02}"),
        *(f"{d} days {h} hrs {m} min {s} seconds", f"{24 * d + h}:{m:02}:{s:02}"),
    ]
    assert set(map(parse_duration, forms)) == {((d * 24 + h) * 60 + m) * 60 + s}


@given(st.integers(1, 10**7))
def test_a_duration_that_is_shown_can_be_read_back(seconds):
    assert 0 <= seconds - parse_duration(format_duration(seconds)) < (60 if seconds >= 3600 else 1)


@given(st.decimals(0, 999, places=2), st.sampled_from("kMgT"), st.sampled_from(["", "B", "iB"]))
def test_a_size_is_exact_and_can_be_read_back(number, unit, suffix):
    size = parse_size(f"{number:f} {unit}{suffix}")
    assert size == int(Fraction(number) * 1024 ** ("kMgT".index(unit) + 1))
    assert parse_size(format_size(size)) == pytest.approx(size, rel=0.05)


@given(st.text("0123456789.:-+eE []{},'\"ptdhmsgbi²٣", max_size=12) | st.text(max_size=8))
def test_no_text_raises_anything_but_a_value_error(text):
    readers = parse_duration, parse_size, lambda text: parse_values(text)[-1]
    for read in (*readers, lambda text: fill("{a:03d} {a:.1f} {a:x}", {"a": text})):
        with suppress(ValueError):
            assert read(text) is not None

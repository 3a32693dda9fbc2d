"""Reading recorded series: every form gives the same data, and a fault is named with its row."""

import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st

from torchsa import InputError
from torchsa.models import Recorded

UNITS = np.random.default_rng(0).integers(0, 2000, (3, 50)) / 4
UNITS[1, :7] = UNITS[2, 44:] = np.nan
WEEKS = pd.date_range("2021-01-04", periods=50, freq="7D")
OPTIONS = {"history": 4, "id_column": "shop", "time_column": "week"}


def long_frame():
    frame = pd.DataFrame({"shop": np.repeat(["a", "b", "c"], 50), "week": np.tile(WEEKS, 3)})
    return frame.assign(units=UNITS.ravel()).dropna().reset_index(drop=True)


def assert_as_arrays(data):
    assert data.columns == ("units",) and data.cuts == [0, 34, 40, 50]
    assert data.values.tolist() == [UNITS[~np.isnan(UNITS)].tolist()]
    assert data.edges.tolist() == [0, 50, 93, 137] and data.first_periods.tolist() == [0, 7, 0]


def test_arrays_frames_and_files_agree(tmp_path):
    assert_as_arrays(Recorded({"units": UNITS}, history=4))
    frame = long_frame()
    newest_first = frame.sort_values(["shop", "week"], ascending=[True, False])
    as_text = frame.assign(week=frame.week.dt.strftime("%d.%m.%Y"))
    for each in frame, newest_first, as_text, frame.set_index(["shop", "week"]):
        assert_as_arrays(Recorded(each, **OPTIONS))
    file = tmp_path / "sales.csv"
    newest_first.to_csv(file)
    assert_as_arrays(Recorded(file, **OPTIONS, test="2021-10-11"))
    text = as_text.rename(columns=str.upper).to_csv(sep=";", decimal=",", index=False)
    file.write_text(f"Sales by week\n\n{text}\n\n", "utf-16")
    assert_as_arrays(data := Recorded(file, **OPTIONS))
    assert data.ids == ["a", "b", "c"]
    wide = frame.pivot(index="week", columns="shop", values="units")
    wide.to_csv(file)
    assert_as_arrays(Recorded(file, history=4, time_column="week", wide="units"))
    assert_as_arrays(Recorded(wide, history=4, wide="units"))


def test_the_listed_columns_may_include_the_ids_and_the_dates(tmp_path):
    frame = long_frame()
    frame.to_csv(file := tmp_path / "sales.csv", index=False)
    for source in frame, file:
        assert_as_arrays(Recorded(source, **OPTIONS, columns=["shop", "week", "units"]))


@given(st.lists(st.tuples(st.integers(0, 30), st.integers(8, 40)), max_size=4), st.integers(0, 6))
def test_the_splits_share_out_each_row_that_has_a_history_by_its_period(spans, history):
    periods = np.full((1 + len(spans), 70), np.nan)
    for row, (first, length) in zip(periods, [(0, 70), *spans], strict=True):
        row[first : first + length] = np.arange(70)[first : first + length]
    data = Recorded({"period": periods}, history=history)
    for split, (low, high) in {
        "training": (0, 48),
        "validation": (48, 56),
        "test": (56, 70),
    }.items():
        for row, begin, end in zip(periods, *data.spans(split), strict=True):
            usable = row[~np.isnan(row)][history:]
            assert data.values[0, begin:end].tolist() == [t for t in usable if low <= t < high]


def changed(row, column, value):
    frame = long_frame().astype({column: object})
    frame.loc[row, column] = value
    return frame


@pytest.mark.parametrize(
    ("frame", "options", "message"),
    [
        (long_frame().drop(20), {}, "row 22 follows a gap"),
        (long_frame()[long_frame().week != WEEKS[8]], {}, "row 10 follows a gap"),
        (changed(5, "week", WEEKS[4]), {}, "row 7 repeats a time"),
        (changed(9, "units", None), {}, "row 11 has no finite number for units"),
        (changed(30, "units", "many"), {}, "row 32, column 'units': 'many' is not a number"),
        (changed(9, "shop", None), {}, "row 11, column 'shop'.*no id"),
        (changed(9, "week", "soon"), {}, "row 11.*which time_column needs"),
        (long_frame(), {"id_column": "store"}, "store"),
        (long_frame(), {"known": ["price"]}, "no column 'price'; they have units"),
        (long_frame(), {"id_column": None}, "'shop' does not hold numbers"),
        (long_frame(), {"time_column": None}, "'week' does not hold numbers"),
        (long_frame(), {"history": 32}, "leave 2 for training"),
        (long_frame(), {"test": "2030-01-01"}, "a time among the data's"),
        (long_frame().assign(Units=1), {}, "both called 'units'"),
    ],
)
def test_a_fault_in_a_file_is_named(frame, options, message, tmp_path):
    frame.to_csv(tmp_path / "sales.csv", index=False)
    with pytest.raises(InputError, match=message) as caught:
        Recorded(tmp_path / "sales.csv", **OPTIONS | options)
    assert "--" not in str(caught.value)


@pytest.mark.parametrize(
    ("source", "options", "message"),
    [
        (UNITS, {}, "dict of arrays"),
        ("no such file.csv", {}, "cannot be read"),
        ({"a": UNITS, "b": UNITS[:2]}, {}, "must all be"),
        ({"a": np.where(np.arange(50) == 20, np.nan, UNITS)}, {}, "series 0, period 20"),
        ({"a": np.full(50, np.inf)}, {}, "row 0 has no finite"),
        ({"a": np.broadcast_to(0.0, (10**5, 10**4))}, {}, "fewer rows"),
        (long_frame(), {}, "'shop' does not hold numbers"),
        (changed(9, "shop", None), OPTIONS, "row 9 has no id"),
        (pd.DataFrame(np.ones((50, 200))), {}, "wide="),
    ],
)
def test_a_fault_in_arrays_is_named(source, options, message):
    with pytest.raises(InputError, match=message):
        Recorded(source, **options)


def test_a_series_too_short_for_its_history_is_reported():
    with pytest.warns(UserWarning, match="1 series, such as 'd'"):
        short = long_frame().head(3).assign(shop="d")
        Recorded(pd.concat([long_frame(), short]), **OPTIONS)


def test_other_text_is_left_out_beside_an_id_and_a_time(tmp_path):
    frame = long_frame().assign(note="fine")
    frame.to_csv(tmp_path / "sales.csv", index=False)
    for source in frame, tmp_path / "sales.csv":
        with pytest.warns(UserWarning, match="'note'.* left out"):
            assert_as_arrays(Recorded(source, **OPTIONS))

import pathlib

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from torchsa.models.csv import series
from torchsa.models.csv.probabilities import probability_cells

CLEAN = "day,Größe\n1,0.5\n2,NA\n3,-1.25\n4,1200\n"


@pytest.fixture(autouse=True)
def in_empty_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


def values(text, *columns, encoding="utf-8", decimal=None):
    pathlib.Path("f.csv").write_bytes(text.encode(encoding))
    with series.Series("f.csv", columns, decimal) as file:
        return np.concatenate([file.numbers(chunk) for chunk in file.chunks()])


@pytest.mark.filterwarnings("ignore:empty rows")
@pytest.mark.parametrize(
    ("text", "column", "encoding"),
    [
        *(
            (CLEAN, "größe", code)
            for code in ("utf-8", "utf-8-sig", "utf-16", "utf-16-le", "cp1252")
        ),
        (CLEAN.replace(",", ";").replace(".", ",").replace("1200", "1.200,0"), "Größe", "cp1252"),
        (CLEAN.replace(",", "\t").replace("\n", "\r\n").replace("NA", ""), " GRÖSSE ", "utf-16"),
        ("sep=;\n" + CLEAN.replace(",", ";").replace("\n", "\r"), "2", "utf-8"),
        (
            "Größe,\nas of May, 2020\n\n" + CLEAN.replace("\n3", "\n\n,\n3") + "\n\n",
            "Größe",
            "utf-8",
        ),
        (CLEAN.replace("\n3", "\n  \n3"), "2", "utf-8"),
        ("A title\n" + CLEAN, "2", "utf-8"),
        (CLEAN.split("\n", 1)[1], "2", "utf-8"),
        ('x\n"0,5"\n""\n"-1,25"\n1200\n', "x", "utf-8"),
        ("x\n0,5\nnan\n\n−1,25\n1 200\n", "x", "utf-8"),
        ('"a", "x"\n"p, q", 0.5\nr, #N/A\n"s\nt", -1.25\nu,"1,200.0"', "x", "utf-8"),
    ],
)
def test_files_as_people_save_them(text, column, encoding):
    np.testing.assert_equal(values(text, column, encoding=encoding), [0.5, np.nan, -1.25, 1200])


@pytest.mark.parametrize(("price", "expected"), [("2,50", 1250), ("2.50", 1.25)])
def test_other_columns_settle_the_decimal_mark(price, expected):
    assert values(f"price;n\n{price};873\n3;1.250\n", "n").tolist() == [873, expected]


@given(st.lists(st.floats(0, 1) | st.sampled_from([np.nan, 1e-3, 1e-100, 1 + 1e-15]), min_size=1))
def test_probabilities_are_written_to_eleven_digits_at_least(row):
    (text,) = probability_cells(np.array([row]), ";", ",").to_pylist()
    written = [float(cell.replace(",", ".") or "nan") for cell in text.split(";")]
    np.testing.assert_allclose(written, row, rtol=1e-11, atol=1e-290)

"""Series in files as people really save them. The two-state fit of Y has the LL -1.5597."""

import datetime
import io
import os
import pathlib
import random
import threading
import unicodedata
import warnings

import numpy as np
import pytest

from torchsa import InputError
from torchsa.models.csv.order import Order
from torchsa.models.csv.series import CHUNK, Series

Y = [1.1, 0.9, 1.3, 5.2, 4.8, 5.1, 4.6, 5.4]
pytestmark = pytest.mark.filterwarnings("error")


@pytest.fixture(autouse=True)
def in_empty_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


def rows(pattern, head="", values=Y):
    return head + "".join(pattern.format(k=k, n=k + 1, y=y) + "\n" for k, y in enumerate(values))


def saved(text, encoding="utf-8"):
    pathlib.Path("f.csv").write_bytes(text.encode(encoding))
    return "f.csv"


def read(text, column=None, time=None, ids=None, encoding="utf-8", labels=False):
    others = [name for name in (time, ids) if name]
    with Series(saved(text, encoding), [column] if column else [], None, others) as series:
        (chunk,) = series.chunks()
        times = Order(series, time, ids).read(chunk, can_sort=True)
        if labels:
            return series.labels(chunk, series.layout.columns[0])[0]
        values = series.numbers(chunk)
    return (values[times.argsort()] if time else values).tolist()


def savetxt(**options):
    np.savetxt(text := io.StringIO(), np.c_[Y, 10 * np.array(Y)], **options)
    return text.getvalue()


NOTES = '# gauge 7, "raw values; see notes\n' * 500


@pytest.mark.parametrize(
    ("text", "column"),
    [
        (savetxt(header="a b"), "a"),
        (savetxt(header="a b", delimiter=","), "a"),
        (savetxt(header="made today\na;b", delimiter=";"), "a"),
        (savetxt(header="     a      b", fmt="%8.3f"), "a"),
        (savetxt(header="one remark too long"), "1"),
        (rows("{k},{y}", "#,y\n"), "y"),
        (rows("{k} {y}", "# y\n"), "y"),
        (rows("{y},{k}", "#a,b\n"), "#a"),
        (rows("{k},{y}", NOTES + "t,y\n"), "y"),
        (rows("{k},{y}", NOTES + "t,y\n"), "2"),
        (rows("{k},{y}", ",0\n"), "2"),
        (rows("2024-01-0{n},{y},3", ",0,1\n"), "2"),
        (rows("2024-01-0{n},{y}", "day,0\n"), "0"),
        (rows('"{n}" {y} 11', '"a" "b"\n'), "a"),
        (rows('"{n}",{y}', '"a"\n'), "a"),
        (rows("r{n}\t{y}\t3", "a\tb\n"), "2"),
        (rows("{k},{y},", "t,y\n"), "y"),
        (rows("{k},{y}", "t,y\ns,m/s\n"), "y"),
        (rows("{k},{y}", "t,y\ns,\n"), "y"),
        (rows("{k},{y}", "t,y\ns,-\n(1),(2)\n"), "y"),
        (rows("{y}", "y\nm/s\n"), "y"),
        (rows("{y}", "Air quality\nPM2.5\n"), None),
        (rows("{y}", "Our shop\n2024 sales\n"), None),
        (rows("{k},{y},11.0", ",y,z\n,north,north\nt,,\n"), "y"),
        (rows("2024-01-0{n},{y}", "Price,Close\nTicker,600.SS\nDate,\n"), "Close"),
        (rows("2024-01-0{n},{y}", "Price,Close\nTicker,600.SS\nDate,\n"), "2"),
        (rows("{y}%", "y\n"), "y"),
        (rows("{y} €"), None),
        (rows("{k};{y}\u00a0zł", "t;y\n").replace(".", ","), "y"),
        (rows("US${y}", "y\n"), None),
        (rows("{y}", "R0\n"), None),
        (rows("{k},{y}", "t,R2\n"), "2"),
        (rows("R{y}"), None),
        (rows("{k},{y},0|{k}", "t,y,tags\n"), "2"),
        (rows("{y},0|0", "y,tags\n"), "1"),
        (rows("{y},a;b", "y,tags\n"), "1"),
        (rows("north;{y}", "Sales, monthly\n").replace(".", ","), "2"),
        (rows("{k},{y}", "t,y\n") + "# removed 8,99\n", "y"),
        (rows("{k},{y}\n# checked,7", "t,y\n"), "y"),
        pytest.param(
            rows("{y},{k}", "y,note\n").replace(",0", "," + "x" * 200_000), "y", id="long"
        ),
    ],
)
def test_each_gives_the_same_numbers(text, column):
    assert read(text, column) == Y


@pytest.mark.parametrize(
    ("cells", "values"),
    [
        (["$1,100.00", "-$2.50", "$-3", "($4)", "0"], [1100, -2.5, -3, -4, 0]),
        (["1.100,50 €", "-2,5 €"], [1100.5, -2.5]),
        (["CHF 1'100.5", "CHF 2"], [1100.5, 2]),
        (["₹1,00,000.5"], [100_000.5]),
        (["(1.3)", "1.3-", "１．３", "***", "*"], [-1.3, -1.3, 1.3, np.nan, np.nan]),
        (["NA", "1.5"], [np.nan, 1.5]),
    ],
)
def test_numbers_in_dress(cells, values):
    np.testing.assert_equal(read(rows('{k},"{y}"', "t,y\n", cells), "y"), values)


@pytest.mark.parametrize(
    ("cells", "message"),
    [
        (["$1", "$2", "€3"], "row 4.*another unit"),
        (["1.5", "2", "3%"], "row 4.*another unit"),
        (["1.5", "#DIV/0!"], "row 3"),
        (["about 1.3", "1.5"], "row 2"),
        (["1.5", "(2"], "row 3"),
        (["1.5", "2\0"], "row 3 holds a NUL"),
        (["1.5", '"2'], "row 3.*quotation"),
    ],
)
def test_bad_cells_are_named(cells, message):
    with pytest.raises(InputError, match=message):
        read(rows("{k},{y}", "t,y\n", cells), "y")


@pytest.mark.parametrize("column", ["y", None])
@pytest.mark.parametrize("slip", ["about 1.3", "#DIV/0!", "inf", "12x"])
def test_a_bad_first_cell_of_a_single_column_is_not_taken_for_a_header(slip, column):
    with pytest.raises(InputError, match="row 2"):
        read(rows("{y}", f"y\n{slip}\n"), column)


def test_a_name_that_looks_like_a_bad_first_cell_can_be_chosen():
    text = rows("{y}", "Bond yields\n10y\n")
    with pytest.raises(InputError, match="row 2.*pass --column '10y'"):
        read(text)
    assert read(text, "10y") == read(rows("{y}", "10y\n")) == Y
    for no_name in "y\n1.5\n10y\n", "y\n#DIV/0!\n1.5\n":
        with pytest.raises(InputError, match="write NA$"):
            read(no_name)


def test_a_first_row_of_labels_or_gaps_is_data():
    assert read("a,b\nx,sun\ny,rain\n", "b", labels=True) == ["sun", "rain"]
    np.testing.assert_equal(read("shop,y\nA,\nA,1.5\n", "y"), [np.nan, 1.5])
    np.testing.assert_equal(read("t,y\nfirst,NA\n1,1.5\n", "y"), [np.nan, 1.5])
    with pytest.raises(InputError, match="row 2"):
        read("shop,y\nA,oops\nA,1.5\n", "y")


def test_a_pandas_header_without_its_index_is_doubted():
    with pytest.warns(match="pandas"):
        read(rows("{y}", "0\n"))
    assert read("0\n1\n0\n6\n") == [0, 1, 0, 6] and read("0,1\n1,0.5\n2,3.5\n", "2") == [
        1,
        0.5,
        3.5,
    ]


@pytest.mark.parametrize(
    "pattern",
    [
        "{d}",
        "2024-01-{d:02}",
        "2024-01-{d:02}T23:00:00+02:00",
        "19{d:02}Q3",
        "{d} Jan 2024",
        "Jan 20{d:02}",
        '"January {d}, 2024"',
        "{d}/1/2024",
        "1/{d}/24 9:30",
        "2024-01-{d:02}T00:00:00.123456789Z",
        "{d:02}.01.2024",
        "{d}:15",
    ],
)
def test_time_sorts(pattern):
    lines = [f"{pattern.format(d=9 + k)},{y}\n" for k, y in enumerate(Y)]
    assert read("day,y\n" + "".join(lines), "y") == Y
    random.Random(0).shuffle(lines)
    assert read("day,y\n" + "".join(lines), "y", time="day") == Y
    if pattern == "{d}":
        read("day,y\n" + "".join(lines), "y")
    else:
        with pytest.warns(match="out of order.*--time 'day'"):
            read("day,y\n" + "".join(lines), "y")


def test_times_in_doubt_are_refused():
    with pytest.raises(InputError, match="day or the month first"):
        read(rows("{n}/1/2024,{y}", "day,y\n"), "y", time="day")
    with pytest.raises(InputError, match="row 3.*not a time"):
        read("day,y\n2024-01-09,1\nsoon,2\n2024-01-11,3\n", "y", time="day")


@pytest.mark.parametrize(
    "days",
    [
        "Jul-68 Aug-68 Sep-68 Oct-68 Nov-68 Dec-68 Jan-69 Feb-69",
        "Jul-99 Aug-99 Sep-99 Oct-99 Nov-99 Dec-99 Jan-00 Feb-00",
        "Sep-23 Oct-23 Nov-23 Dec-23 Jan-24 Feb-24 Mar-24 Apr-24",
        "12/31/50 12/31/60 12/31/70 12/31/80 12/31/90 12/31/00 12/31/10 12/31/20",
        "12/31/18 12/31/19 12/31/20 12/31/21 12/30/22 12/29/23 12/31/24 01/02/26",
    ],
)
def test_years_of_two_digits(days):
    lines = [f"{day},{y}\n" for day, y in zip(days.split(), Y, strict=True)]
    assert read("day,y\n" + "".join(lines), "y") == Y
    for order in lines, lines[::-1]:
        assert read("day,y\n" + "".join(order), "y", time="day") == Y


@pytest.mark.parametrize("pattern", ["{:%b-%d}", "{:%y-%m-%d}"])
def test_days_are_not_taken_for_years(pattern):
    days = (datetime.date(2024, 1, 26) + datetime.timedelta(k) for k in range(8))
    text = "day,y\n" + "".join(f"{pattern.format(d)},{y}\n" for d, y in zip(days, Y, strict=True))
    assert read(text, "y") == Y
    with pytest.raises(InputError, match="a day or in a year"):
        read(text, "y", time="day")


@pytest.mark.parametrize("block", [7, 2**20])
@pytest.mark.parametrize(
    ("pattern", "notes"),
    [
        ("{k},{y}", "\nAll rights reserved\n"),
        ("{k},{y}", "Source: our office, 2024\n1) provisional\n\n"),
        ("shop {k},{y}", ",\nAll rights reserved,\n"),
        ("{y}", "\nAll rights reserved\n"),
        ("{k},{y}", "\nname,value\nunit,5\n"),
    ],
)
def test_notes_under_the_table_are_skipped(pattern, notes, block, monkeypatch):
    monkeypatch.setattr("torchsa.io.text._BLOCK", block)
    with pytest.warns(match="skipped as notes"):
        assert read(rows(pattern, "t,y\n" if "," in pattern else "y\n") + notes, "y") == Y


@pytest.mark.parametrize("below", ["\nt,y\n1,2.5\n", "\nLast year\n1,2.5\n", "Average,3.55\n"])
def test_a_second_table_or_a_summary_is_refused(below):
    with pytest.raises(InputError, match=r"row 1[01]"):
        read(rows("{k},{y}", "t,y\n") + below, "y")


@pytest.mark.parametrize("code", [-99.99, -999, -9999, 9999])
def test_a_number_that_marks_a_gap_is_doubted(code):
    with pytest.warns(match=f"row 5.*--gap {code}"):
        read(rows("{y}", values=[*Y[:4], code, *Y[4:]]))
    read(rows("{y}", values=[code, *(code + 100 * y for y in Y)]))
    read(rows("{y}", values=[*Y, 99.99]))


def panel(labels, days, head="shop,day,y\n"):
    return head + "".join(f"{a},{day},{y}\n" for a, day, y in zip(labels, days, Y, strict=True))


def test_a_number_that_picks_pandas_index_and_also_names_a_column_is_noticed():
    text = rows("{k},3,{y}", ",0,1\n")
    with pytest.warns(match="pass --column 3"):
        assert read(text, "1") == list(range(8))
    assert read(text, "3") == Y


def test_a_panel_is_noticed():
    dates = [f"2024-01-0{n}" for n in range(1, 9)]
    for labels, days in ("AAAABBBB", "12341234"), ("77779999", dates[:4] * 2):
        with pytest.warns(match="--id 'shop'") as caught:
            read(panel(labels, days), "y")
        assert len(caught) == 1
        read(panel(labels, days), "y", ids="shop")
    read(panel("AAAAAAAA", "12341234"), "y")
    read(panel("AAAABBBB", dates), "y")
    read(panel([2023] * 4 + [2024] * 4, "12341234", "year,quarter,y\n"), "y")
    for head in "", "année,trimestre,y\n":
        read(panel([2023] * 4 + [2024] * 4, "12341234", head), "3")


@pytest.mark.parametrize(
    ("words", "encoding"),
    [
        ("ήλιος βροχή", "cp1253"),
        ("да нет", "cp1251"),
        ("שמש גשם", "cp1255"),
        ("晴 雨", "gbk"),
        ("晴れ 雨", "shift_jis"),
        ("晴 雨", "big5"),
        ("맑음 비", "euc_kr"),
        ("słońce deszcz", "cp1250"),
    ],
)
def test_other_code_pages_are_doubted(words, encoding):
    with pytest.warns(match="Windows-1252.*UTF-8"):
        read(rows("{y}", "sky\n", words.split() * 3), "sky", encoding=encoding, labels=True)


def test_western_text_is_quiet_and_accents_are_composed():
    words = ["été", "Größe", "ação", "à", "20°C", "µg/m³", "¿Sí?", "«où»", "l’été", "£5", "päää"]
    assert read(rows("{y}", "sky\n", words), "sky", encoding="cp1252", labels=True) == words
    mixed = rows("{y}", "sky\n", ["été", unicodedata.normalize("NFD", "été")])
    assert set(read(mixed, "sky", labels=True)) == {"été"}


def test_quoted_line_breaks_and_irregular_rows_across_blocks(monkeypatch):
    text = "note,y\n" + 'plain,1\n"two\nlines",2\n\n"a ""b""", 3\n,\n' * 300
    whole = read(text, "y")
    monkeypatch.setattr("torchsa.io.text._BLOCK", 7)
    assert read(text, "y") == whole == [1, 2, 3] * 300


def test_a_pipes_rows_do_not_wait_for_a_full_chunk(monkeypatch):
    source, sink = os.pipe()
    with open(source) as stdin, open(sink, "wb", 0) as writer:
        monkeypatch.setattr("sys.stdin", stdin)
        threading.Thread(target=writer.write, args=[b"1.5\n" * CHUNK]).start()
        with Series("-", [], None) as series:
            chunks = series.chunks()
            assert next(chunks).size == CHUNK
            writer.write(b"2.5\n3.5\n")
            assert series.numbers(next(chunks)).tolist() == [2.5, 3.5]


PIECES = [
    *',;\t |"#\n\n\r-()%$.e*',
    "1",
    "25",
    "y",
    "NA",
    "é",
    "\0",
    "2024-01-09",
    "sep=",
    "1/2/24",
]


def test_any_file_gives_numbers_or_a_message():
    chance, opened = random.Random(0), 0
    clean = [savetxt(header="y b", fmt="%g"), panel("AAAABBBB", "12341234"), rows("{y}", "y\n")]
    count = 250 * int(os.environ.get("FUZZ", 1))
    for _ in range(count):
        text = list(chance.choice(clean)[: chance.choice([None, None, 12, 30])])
        for _ in range(chance.choice([1, 2, 6, 30])):
            at = chance.randrange(len(text))
            text[at : at + chance.randrange(2)] = chance.choice(PIECES)
        column, time = chance.choice([None, "y", "1", "2"]), chance.choice([None, None, "1"])
        try:
            with warnings.catch_warnings(action="ignore"):
                values = read(
                    "".join(text), column, time, encoding=chance.choice(["utf-8", "cp1252"])
                )
        except InputError:
            continue
        opened += 1
        assert values and not np.isinf(values).any()
    assert 0 < opened < count

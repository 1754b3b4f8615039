"""The table reader gives the clean file's values, or names what is wrong."""

import bz2
import gzip
import lzma
from pathlib import Path

import numpy as np
import pytest

from experiments.config.data import SignalData
from experiments.config.load import load_config
from experiments.data.sources import read_columns
from experiments.data.table import read_table
from experiments.errors import InputError

CONFIGS = Path(__file__).parents[2] / "configs"
COLUMNS = ["Höhe", "total_cost"]
CLEAN = "site,Höhe,total_cost\na,-1.5,1016806.46\nb,2,12.25\n"
EXPECTED = [[-1.5, 1016806.46], [2.0, 12.25]]
SAME = {
    "clean": CLEAN.encode(),
    "gzip": gzip.compress(CLEAN.encode(), mtime=0),
    "bzip2, fastest level": bz2.compress(CLEAN.encode(), 1),
    "utf-8 mark": CLEAN.encode("utf-8-sig"),
    "utf-16": CLEAN.encode("utf-16"),
    "utf-16 unmarked": CLEAN.encode("utf-16-be"),
    "latin-1": CLEAN.encode("latin-1"),
    "stray byte": CLEAN.encode().replace(b"\na,", b"\n\xe9,"),
    "carriage returns": CLEAN.replace("\n", "\r").encode(),
    "tabs": CLEAN.replace(",", "\t").encode(),
    "german": "site;Höhe;total_cost\na;-1,5;1.016.806,46 €\nb;2;12,25 €\n".encode(),
    "headers": CLEAN.replace("Höhe,total_cost", " HÖHE , Total Cost ").encode(),
    "money": CLEAN.replace("1016806.46", '"$1,016,806.46"').replace("-1.5", "($1.50)").encode(),
    "empty rows": CLEAN.replace("\n", "\n\n,,\n").encode(),
    "title": f"Höhe and cost; 2024\n\n{CLEAN}".encode(),
    "totals": f"{CLEAN}Total,0.5,1016818.71\n".encode(),
    "two files joined": f"{CLEAN}site,Höhe,total_cost\n".encode(),
}


def read(tmp_path, content, columns=COLUMNS, **options):
    path = tmp_path / "table.csv"
    path.write_bytes(content if isinstance(content, bytes) else content.encode())
    return read_table(path, columns, **options)


@pytest.mark.parametrize("content", SAME.values(), ids=SAME)
def test_variant_equals_the_clean_file(tmp_path, content):
    table = read(tmp_path, content)
    assert table.values.tolist() == EXPECTED
    assert table.incomplete_lines == []


def test_dropped_rows_are_counted(tmp_path):
    table = read(tmp_path, f"{CLEAN}c,,3\nd,N/A,4\n\ne,5\nTotal,1,1\n")
    assert table.values.tolist() == EXPECTED
    assert table.summary() == (
        "read 2 rows; dropped 3 with a missing value (the first on line 4); "
        "dropped 1 labelled as totals (the first on line 8); passed over 1 empty"
    )


@pytest.mark.parametrize(
    ("content", "message"),
    [
        ("", "empty"),
        ("site,Höhe,total_cost\n", "no rows under the header"),
        (CLEAN.replace("Höhe", "height"), "no column 'Höhe'. Line 1 has 'site', 'height'"),
        (CLEAN.replace("site", "Höhe"), "columns 1 and 2 both match"),
        (CLEAN.replace("12.25", "about 12"), r"'about 12' \(line 3, column 'total_cost'\)"),
        (CLEAN.replace("12.25", "1e999"), "'1e999' .* not a finite number"),
        (CLEAN.replace("12.25", '"12,25"'), "'12,25' .* with the decimal mark '.'"),
        (CLEAN.replace("12.25", "12,25"), "line 3 has 4 cells"),
        (gzip.compress(CLEAN.encode(), mtime=0)[:-9], "damaged"),
        (b"PK\x03\x04...", "Export or extract it as CSV"),
    ],
)
def test_message_names_the_cause(tmp_path, content, message):
    with pytest.raises(InputError, match=message):
        read(tmp_path, content)


@pytest.mark.parametrize(
    ("text", "days"),
    [
        ("1970-01-01", 0),
        ("2024-02-29", 19782),
        ("2024/3/1", 19783),
        ("2024-03", 19783),
        ("1969-12-31 18:00", -0.25),
        ("2024-02-29T24:00:00", 19783),
        ("2024-02-29T06:00:00.5Z", 19782.25 + 0.5 / 86400),
        ("2024-03-01T00:00:00+06:00", 19782.75),
        ("6:00", 0.25),
        ("6:00 pm", 0.75),
        ("2 Mar 2021", 18688),
        ("02-MAR-21", 18688),
        ("02Mar2021", 18688),
        ("Tuesday, March 2nd, 2021", 18688),
        ("Tue, 02 Mar 2021 06:00:00 GMT", 18688.25),
        ("Sept. 2021", 18871),
        ("9/2021", 18871),
        ("27.03.2021", 18713),
        ("27-03-2021 18:00", 18713.75),
        ("3/27/2021", 18713),
        ("3/27/21 12:00 AM", 18713),
        ("3/27/2021 12:00:00 PM", 18713.5),
        ("1/1/70", 0),
    ],
)
def test_time_becomes_days(tmp_path, text, days):
    table = read(tmp_path, f"y;when\n1,5;NaT\n2,5;{text}\n", ["when", "y"])
    np.testing.assert_allclose(table.values, [[days, 2.5]], rtol=0, atol=1e-10)
    assert table.summary().endswith("(the first on line 2); 'when' is in days")


@pytest.mark.parametrize(
    ("first", "second", "message"),
    [
        ("01/02/2024", "", "'01/02/2024' .*may have the day or the month first"),
        ("13/02/2024", "02/13/2024", "'13/02/2024' .*the day first and '02/13/2024' .*the month"),
        ("31.04.2024", "", "'31.04.2024' .*is not a date"),
        ("21-03-27", "", "'21-03-27' .*is not a date"),
        ("2 Okt 2024", "", "Okt is no English month"),
        ("2024-01-31 13:00 PM", "", "the hour is at most 12"),
        ("2024-01-31", "2023-02-29", r"'2023-02-29' \(line 3, column 'when'\) is not a date"),
        ("2024-01-31", "45322", "'45322' .* is not a date"),
        ("2024-01-31T00:00Z", "2024-01-31T01:00", "with a time zone and .* without a time zone"),
        ("2024-01-31", "12:30", "is a date .* is a time of day"),
    ],
)
def test_doubtful_time_is_refused(tmp_path, first, second, message):
    with pytest.raises(InputError, match=message):
        read(tmp_path, f"when,y\n{first},1\n{second},2\n", ["when", "y"])


@pytest.mark.parametrize(("telling", "days"), [("13/01/1970", [31, 12]), ("01/13/1970", [1, 12])])
def test_one_cell_settles_day_against_month(tmp_path, telling, days):
    below = read(tmp_path, f"when,y\n01/02/1970,1\n{telling},2\n", ["when", "y"])
    beside = read(tmp_path, f"from,to\n01/02/1970,{telling}\n", ["from", "to"])
    assert below.values[:, 0].tolist() == beside.values[0].tolist() == days


def test_only_an_input_may_be_a_time(tmp_path):
    (tmp_path / "t.csv").write_text("when,y\n1970-01-03,5\n")
    x, y = read_columns(SignalData(file="t.csv", inputs=["when"], target="y"), tmp_path)
    assert (x.tolist(), y.tolist()) == ([[2]], [5])
    with pytest.raises(InputError, match="the target 'when' holds dates"):
        read_columns(SignalData(file="t.csv", inputs=["y"], target="when"), tmp_path)


@pytest.mark.parametrize("packer", [gzip, bz2, lzma], ids=lambda packer: packer.__name__)
def test_large_archive_is_refused_before_its_end_is_read(tmp_path, packer):
    part = packer.compress(b"\n" * 10**6)
    (tmp_path / "t.csv").write_bytes(part * 10 + part[:-9])  # further on, it is damaged
    data = SignalData(file="t.csv", inputs=["x"], target="y", max_unpacked_mb=2)
    with pytest.raises(InputError, match=r"more than 2 MB.*data\.max_unpacked_mb"):
        read_columns(data, tmp_path)
    joined = packer.compress(CLEAN[:30].encode()) + packer.compress(CLEAN[30:].encode())
    assert read(tmp_path, joined, max_unpacked_mb=1e-4).values.tolist() == EXPECTED


def test_ambiguous_separator_needs_the_option(tmp_path):
    content = "Höhe;total_cost\n1;1,234\n"
    with pytest.raises(InputError, match=r"'1,234' .* Set data\.decimal"):
        read(tmp_path, content)
    assert read(tmp_path, content, decimal=",").values.tolist() == [[1, 1.234]]
    assert read(tmp_path, content, decimal=".").values.tolist() == [[1, 1234]]


def test_other_code_pages_need_the_option(tmp_path):
    content = "высота,b\n1,2\n".encode("cp1251")
    with pytest.raises(InputError, match=r"data\.encoding"):
        read(tmp_path, content, ["высота"])
    assert read(tmp_path, content, ["высота"], encoding="cp1251").values.tolist() == [[1]]


@pytest.mark.parametrize(
    "content",
    [
        "Rndrng_Prvdr_Org_Name,DRG_Desc,Tot_Dschrgs,Avg_Submtd_Cvrd_Chrg,Avg_Tot_Pymt_Amt,"
        'Avg_Mdcr_Pymt_Amt\nClínica,"ECMO, W/O MCC",1013,1016806.46,2000.5,1500.25\n',
        "DRG Definition, Total Discharges , Average Covered Charges , Average Total Payments ,"
        'Average Medicare Payments\nECMO,"1,013","$1,016,806.46",$2000.50,$1500.25\n',
    ],
    ids=["2022", "2016"],
)
def test_medicare_config_reads_the_published_layouts(tmp_path, content):
    data = load_config(CONFIGS / "medicare-3d.toml").data
    (tmp_path / data.file).write_bytes(content.encode("latin-1"))
    x, y = read_columns(data, tmp_path)
    np.testing.assert_array_equal(np.c_[x, y], [[1013, 1016806.46, 1500.25, 2000.5]])

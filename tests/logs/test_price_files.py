"""Price files, as people save them."""

import argparse
import collections
import csv
import subprocess
import sys

import numpy as np
import polars as pl
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from ib_jax.cli.market_flags import add_price_arguments, market_from_arguments
from ib_jax.logs.price_files import read_prices

EXPECTED = {0.5: 2, 12.25: 1, 1500.5: 1}


def masses(market):
    return dict(zip(market.prices.tolist(), market.weights.tolist(), strict=True))


def read(tmp_path, text, codec="utf-8", **options):
    (tmp_path / "prices.csv").write_bytes(text.encode(codec))
    return masses(read_prices(tmp_path / "prices.csv", **options))


@pytest.mark.parametrize("codec", ["utf-8-sig", "utf-16", "cp1252"])
@pytest.mark.parametrize(
    "text",
    [
        "0.5\n12.25\n0.5\n1500.5",
        '"0.5"\n"12.25"\n"0.5"\n"1500.5"',
        "price\n0.5\n12.25\n\n  \n0.5\n1.5005e3\n",
        "Preis\n0,5\n12,25\n0,5\n1.500,5\n",
        "Price, March\n\n PRICE (€) \r\n0,5 €\r\n12,25\r\n0,5\r\n1\xa0500,5\r\n",
        "0.5,2\n1500.5,1\n12.25,1\n",
        "Market export\n0.5,2\n1500.5,1\n12.25,1\n",
        "# price count\n0.5 2\n1500.5 1\n12.25 1\n",
        "Count;Price;\n1;0,5;\n1;0,5;\n1;12,25;\n1;1500,5;\n0;7;\n;;\n",
        "sep=;\n0,5;2\n12,25;1\n1500,5;1\n",
        'note,"price", count\na,"0.5", 2\nb,12.25,1\nc,"1,500.5",1\n',
        ",price\n0,0.5\n1,0.5\n2,12.25\n3,1500.5\n",
        "Timestamp\tPayingPrice\n1\t0.5\n2\t0.5\n3\t12.25\n4\t1500.5\n",
        "level,n\n0.5,2\n12.25,1\n1500.5,1\n",
    ],
)
def test_every_layout_gives_the_same_market(tmp_path, text, codec):
    assert read(tmp_path, text, codec) == EXPECTED


@pytest.mark.parametrize(
    ("text", "flag", "options", "expected"),
    [
        ("0,5\n0,25\n", "--decimal", {"decimal": ","}, {0.25: 1, 0.5: 1}),
        ("3,5\n3,25\n", "--decimal", {"decimal": "."}, {3: 30}),
        ("price;count\n1.250;2\n", "--decimal", {"decimal": ","}, {1250: 2}),
        ("price\n1,250\n", "--decimal", {"decimal": ","}, {1.25: 1}),
        ("price,seen\n3,5\n", "--count-column", {"count_column": "seen"}, {3: 5}),
        ("price,seen\n3,5\n", "--count-column", {"count_column": "none"}, {3: 1}),
        ("a,b,c\n1,2,3\n", "--price-column", {"price_column": "B"}, {2: 1}),
    ],
)
def test_an_ambiguous_file_names_the_flag_that_settles_it(tmp_path, text, flag, options, expected):
    with pytest.raises(ValueError, match=flag):
        read(tmp_path, text)
    assert read(tmp_path, text, **options) == expected


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("", "is empty"),
        ("price\n", "has no prices"),
        ("price\n1\n\nabout 2\n", "line 4: the price is 'about 2'"),
        ("price\n1\nNaN\n", "line 3: the price is 'NaN'"),
        ("NaN\n2\n", "line 1: the price is 'NaN'"),
        ("price\n#DIV/0!\n2\n", "line 2: the price is '#DIV/0!'"),
        ("1\n-2\n", "line 2: the price is '-2'"),
        ("price\n1e99\n", "line 2: the price is '1e99'"),
        ("price,count\n1,2\n3,\n", "line 3: the count is empty"),
        ("price,count\n1,5,2\n", "line 2: has more cells than the header's 2"),
        ("price,count\n1,0\n", "every count is 0"),
        ("PRICE,Price \n1,2\n", "2 columns are called"),
    ],
)
def test_a_bad_file_names_the_place_and_the_cause(tmp_path, text, message):
    with pytest.raises(ValueError, match=message):
        read(tmp_path, text)


@pytest.mark.parametrize("suffix", ["parquet", "xlsx", "headerless.xlsx"])
def test_binary_tables(tmp_path, suffix):
    frame = pl.DataFrame({"Price": list(EXPECTED), "count": list(EXPECTED.values())})
    path = tmp_path / f"prices.{suffix}"
    if suffix == "parquet":
        frame.write_parquet(path)
    else:
        frame.write_excel(path, include_header=suffix == "xlsx", autofilter=False)
    assert masses(read_prices(path)) == EXPECTED


@settings(derandomize=True, database=None, deadline=None, max_examples=40)
@given(
    eighths=st.lists(st.integers(0, 80_000), min_size=1, max_size=20),
    marks=st.sampled_from([",.", ";,", "\t.", "\t,", "|."]),
)
def test_any_samples_come_back(tmp_path_factory, eighths, marks):
    rows = [f"u{marks[0]}" + f"{n / 8:.4f}".replace(".", marks[1]) for n in eighths]
    found = read(tmp_path_factory.mktemp("p"), "\n".join([f"user{marks[0]}price", *rows]))
    assert found == collections.Counter(n / 8 for n in eighths)


def test_the_command_line_option_needs_no_polars(tmp_path):
    (tmp_path / "p.csv").write_text("1,2\n3,4\n")
    parser = argparse.ArgumentParser()
    add_price_arguments(parser)
    assert market_from_arguments(parser.parse_args([])) is None
    market = market_from_arguments(parser.parse_args(["--prices", str(tmp_path / "p.csv")]))
    assert masses(market) == {1: 2, 3: 4}
    code = (
        "import sys; sys.modules['polars'] = None; import ib_jax.logs.price_files as p, "
        "ib_jax.cli.market_flags; print(p.read_prices('p.csv').weights.sum())"
    )
    assert subprocess.check_output([sys.executable, "-c", code], cwd=tmp_path).strip() == b"6.0"


@pytest.mark.parametrize(
    ("name", "separator", "price"),
    [
        ("ipinyou-1458-prices.csv", ",", "price"),
        ("ipinyou-2997-prices.csv", ",", "price"),
        ("ipinyou-2821-impressions.tsv", "\t", "PayingPrice"),
    ],
)
def test_real_prices(reference, name, separator, price):
    with (reference / "data" / name).open() as file:
        rows = list(csv.DictReader(file, delimiter=separator))
    counts = [int(row.get("count", 1)) for row in rows]
    mean = np.average([float(row[price]) for row in rows], weights=counts)
    market = read_prices(reference / "data" / name)
    assert market.weights.sum() == sum(counts)
    assert np.average(market.prices, weights=market.weights) == pytest.approx(mean)

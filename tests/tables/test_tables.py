"""Logs as people save them give the clean file's result."""

import csv
import datetime as dt
import gzip
import io
import zipfile
import zoneinfo

import numpy as np
import pandas as pd
import polars as pl
import pytest
import xlsxwriter
from hypothesis import given, settings
from hypothesis import strategies as st

from ib_jax.logs.read import read_logs
from ib_jax.tables import layout

SEEDED = settings(derandomize=True, database=None, deadline=None, max_examples=60)
PARIS = zoneinfo.ZoneInfo("Europe/Paris")
START = dt.datetime(2024, 3, 29, 10, tzinfo=dt.UTC)  # Paris changes its clocks two days later.
HEADER = ["user", "time", "won", "bid", "price"]
# The user, hours since the start, won, bid, price.
AUCTIONS = [
    ("007", 0, 1, 1500.5, 0.25),
    ("007", 30, 0, 0.5, None),
    ("7", 6, 0, 0.5, None),
    ("7", 60, 1, 0.75, 0.125),
    ("Zoë", 12, 1, 0.5, 0.5),
]
CONVERSIONS = [("007", 3), ("7", 66), ("Zoë", 96)]


def iso(time):
    return time.isoformat()


def rows(log, stamp=iso):
    return [[user, stamp(START + dt.timedelta(hours=h)), *rest] for user, h, *rest in log]


def as_csv(header, body, **dialect):
    text = io.StringIO()
    csv.writer(text, **{"lineterminator": "\n", **dialect}).writerows([header, *body])
    return text.getvalue()


def clean(stamp=iso, **dialect):
    return (
        as_csv(HEADER, rows(AUCTIONS, stamp), **dialect),
        as_csv(HEADER[:2], rows(CONVERSIONS, stamp), **dialect),
    )


def read(folder, auctions, conversions, **options):
    for name, data in (("a", auctions), ("c", conversions)):
        (folder / name).write_bytes(data if isinstance(data, bytes) else data.encode())
    return read_logs(folder / "a", folder / "c", round_length="1d", horizon=3, **options)


def assert_expected(logs):
    """Users are in the order 7, 007, Zoë."""
    nan = np.nan
    np.testing.assert_array_equal(logs.won, [[0, 0, 1], [1, 0, 0], [1, 0, 0]])
    np.testing.assert_array_equal(logs.auction_time[logs.has_auction], [1, 3.25, 1, 2.25, 1])
    np.testing.assert_array_equal(logs.bid, [[0.5, nan, 0.75], [1500.5, 0.5, nan], [0.5, nan, nan]])
    np.testing.assert_array_equal(logs.price[logs.has_auction], [nan, 0.125, 0.25, nan, 0.5])
    np.testing.assert_array_equal(logs.episode, [0, 1, 2])
    np.testing.assert_array_equal(logs.time, [3.5, 1.125, 4.5])


@SEEDED
@given(data=st.data())
def test_any_mix_of_habits_gives_the_clean_result(tmp_path_factory, data):
    def pick(*options):
        return data.draw(st.sampled_from(options))

    def save(header, log):
        separator, decimal = pick(",.", ";,", ";.", "\t.", "\t,", "|.", ",,")
        yes, no = pick(("1", "0"), ("TRUE", "FALSE"), ("yes", "No"), ("1.0", "0.0"))
        missing, pad = pick("", "NA", "null", "-1"), pick("", " ")

        def write(name, cell):
            if name in ("bid", "price"):
                return missing if cell is None else f"{cell}".replace(".", decimal)
            return pad + ((yes if cell else no) if name == "won" else cell)

        order = data.draw(st.permutations(range(len(header))))
        extra = pick([], ["note"], [""])
        body = [[write(header[i], row[i]) for i in order] + extra for row in rows(log)]
        body = data.draw(st.permutations(body + pick([], [[]], [[""] * len(header)], [["  "]])))
        case = pick(str.lower, str.upper, lambda name: f" {name.title()} ")
        text = pick("", "Time and user report\n\n", "Exported,2024-04-30\nuser,ann\n") + as_csv(
            [case(header[i]) for i in order] + extra,
            body,
            delimiter=separator,
            quoting=pick(csv.QUOTE_MINIMAL, csv.QUOTE_ALL),
        )
        text = text.replace("\n", pick("\n", "\r\n", "\r"))
        return pick(bytes, gzip.compress)(text.encode(pick("utf-8-sig", "utf-16", "cp1252")))

    folder = tmp_path_factory.mktemp("habits")
    assert_expected(read(folder, save(HEADER, AUCTIONS), save(HEADER[:2], CONVERSIONS)))


@SEEDED
@given(
    which=st.integers(0, 1),
    at=st.integers(0, 400),
    cut=st.integers(0, 9),
    junk=st.binary(max_size=4),
)
def test_a_damaged_file_is_read_or_refused_but_never_crashes(
    tmp_path_factory, which, at, cut, junk
):
    files = [text.encode() for text in clean()]
    at %= len(files[which])
    files[which] = files[which][:at] + junk + files[which][at + cut :]
    try:
        logs = read(tmp_path_factory.mktemp("damage"), *files)
    except ValueError:
        return
    assert logs.episodes.num_episodes == logs.num_users


def pattern(strftime, zone=dt.UTC):
    return lambda time: time.astimezone(zone).strftime(strftime)


STAMPS = {
    "zulu": pattern("%Y-%m-%dT%H:%M:%SZ"),
    "naive": pattern("%Y-%m-%d %H:%M:%S.%f"),
    "changing offset": lambda time: time.astimezone(PARIS).isoformat(),
    "many offsets": lambda t: t.astimezone(
        dt.timezone(dt.timedelta(hours=t.hour / 2 - 5))
    ).isoformat(),
    "abbreviation": pattern("%Y/%m/%d %H:%M %Z", PARIS),
    "zone name": pattern("%Y-%m-%d %H:%M:%S Europe/Paris", PARIS),
    "seconds": lambda time: int(time.timestamp()),
    "fractional seconds": lambda time: time.timestamp() + 0.5,
    "milliseconds": lambda time: int(time.timestamp()) * 10**3,
    "microseconds": lambda time: int(time.timestamp()) * 10**6,
    "nanoseconds": lambda time: int(time.timestamp()) * 10**9,
    "since the start": lambda time: int((time - START).total_seconds()),
    "compact hours": pattern("%Y%m%d%H"),
    "compact minutes": pattern("%Y%m%d%H%M"),
    "compact": pattern("%Y%m%d%H%M%S"),
    "compact milliseconds": pattern("%Y%m%d%H%M%S738"),
    "compact with zone": pattern("%Y%m%dT%H%M%S%z", PARIS),
    "compact digits with zone": pattern("%Y%m%d%H%M%S%z", PARIS),
    "day first": pattern("%d/%m/%Y %H:%M:%S %z", PARIS),
    "dots": pattern("%d.%m.%y %H:%M"),
    "month first": pattern("%m/%d/%Y %I:%M:%S %p"),
    "month name": pattern("%d %b %Y %H:%M"),
    "long month": pattern("%B %d, %Y %H:%M"),
    "mail": pattern("%a, %d %b %Y %H:%M:%S GMT"),
    "mixed": lambda t: t.strftime("%Y-%m-%dT%H:%M:%S.000Z" if t.day % 2 else "%d.%m.%Y %H:%M UTC"),
}


@pytest.mark.parametrize("name", STAMPS)
def test_every_way_of_writing_times(tmp_path, name):
    assert_expected(read(tmp_path, *clean(STAMPS[name])))


@SEEDED
@given(
    time=st.datetimes(dt.datetime(1991, 1, 1), dt.datetime(2090, 1, 1), timezones=st.just(dt.UTC)),
    minutes=st.integers(-719, 840),
    name=st.sampled_from(["zulu", "changing offset", "milliseconds", "compact", "mail"]),
)
def test_two_spellings_of_an_instant_agree(time, minutes, name):
    time = time.replace(microsecond=0)
    later = (time + dt.timedelta(hours=6)).astimezone(dt.timezone(dt.timedelta(minutes=minutes)))
    logs = read_logs(
        {"user": ["a"], "time": [str(STAMPS[name](time))], "won": [1]},
        {"user": ["a"], "time": [later.isoformat()]},
        round_length="1d",
        horizon=1,
    )
    assert logs.time.tolist() == [1.25]


def test_local_times_take_a_zone(tmp_path):
    auctions, conversions = clean(pattern("%Y-%m-%d %H:%M", PARIS))[0], clean()[1]
    assert "--timezone" in read(tmp_path, auctions, conversions).warnings[0]
    assert_expected(read(tmp_path, auctions, conversions, timezone="Europe/Paris"))


@pytest.mark.parametrize(
    ("stamp", "time_format"),
    [
        (lambda time: (time + dt.timedelta(days=5)).strftime("%d/%m/%Y %H:%M"), "day-first"),
        (lambda time: (time + dt.timedelta(days=5)).strftime("%m/%d/%Y %H:%M"), "month-first"),
        (lambda time: time.timestamp() / 86400 + 25569, "excel"),
        (pattern("%Hh%M on %Y-%j"), "%Hh%M on %Y-%j"),
    ],
)
def test_an_ambiguous_time_names_the_flag_that_settles_it(tmp_path, stamp, time_format):
    with pytest.raises(ValueError, match=r"line 2: .*--time-format"):
        read(tmp_path, *clean(stamp))
    assert_expected(read(tmp_path, *clean(stamp), time_format=time_format))


def test_grouped_digits_are_read_or_queried(tmp_path):
    auctions, conversions = clean(delimiter=";")
    german = auctions.replace(".", ",").replace("1500,5", "1.500,50 €")
    assert_expected(read(tmp_path, german, conversions))
    doubtful = "user;time;won;bid\n7;0;1;1.500\n"
    with pytest.raises(ValueError, match=r"'1.500' is ambiguous.*--decimal"):
        read(tmp_path, doubtful, "user;time")
    assert read(tmp_path, doubtful, "user;time", decimal=",").bid[0, 0] == 1500


def frames():
    return (
        pl.DataFrame(rows(AUCTIONS, lambda t: t), schema=HEADER, orient="row"),
        pl.DataFrame(rows(CONVERSIONS, lambda t: t.astimezone(PARIS)), HEADER[:2], orient="row"),
    )


@pytest.mark.parametrize(
    "convert",
    [
        lambda frame: frame.with_columns(pl.col("user").cast(pl.Categorical)),
        pl.DataFrame.lazy,
        lambda frame: frame.to_dict(as_series=False),
        lambda frame: pd.DataFrame(frame.to_dict(as_series=False)),
    ],
)
def test_data_frames(convert):
    assert_expected(read_logs(*map(convert, frames()), round_length="1d", horizon=3))


def test_parquet(tmp_path):
    files = [io.BytesIO(), io.BytesIO()]
    for frame, file in zip(frames(), files, strict=True):
        frame.write_parquet(file)
    assert_expected(read(tmp_path, *(file.getvalue() for file in files)))
    with pytest.raises(ValueError, match="damaged or cut short"):
        read(tmp_path, files[0].getvalue()[:-20], files[1].getvalue())


@pytest.mark.parametrize("top", [0, 3])
def test_one_workbook_with_both_logs_below_titles(tmp_path, top):
    file = io.BytesIO()
    with xlsxwriter.Workbook(file, {"default_date_format": "dd/mm/yy hh:mm"}) as book:
        book.add_worksheet("Notes").write(0, 0, "Nothing here")
        for name, header, log in (
            ("Conversions", HEADER[:2], CONVERSIONS),
            ("Auctions", HEADER, AUCTIONS),
        ):
            sheet = book.add_worksheet(name)
            sheet.write(1, 0, "March" if top else None)
            body = rows(log, lambda time: time.replace(tzinfo=None))
            for index, row in enumerate([header, body[0], [], *body[1:]]):
                sheet.write_row(top + index, 1, row)
    assert_expected(read(tmp_path, file.getvalue(), file.getvalue()))


def test_an_accent_may_be_stored_apart_from_its_letter(tmp_path):
    auctions, conversions = clean()
    assert_expected(read(tmp_path, auctions, conversions.replace("ë", "e\u0308")))


def test_columns_can_be_mapped_by_name(tmp_path):
    auctions, conversions = clean()
    auctions = auctions.replace("user", "Cookie").replace("won", "shown")
    conversions = conversions.replace("user,time", "cookie,Paid at")
    with pytest.raises(ValueError, match=r"'Cookie', 'time', 'shown'.*--column user=NAME"):
        read(tmp_path, auctions, conversions)
    columns = {"user": "cookie", "won": "shown", "conversion_time": "paid_at"}
    assert_expected(read(tmp_path, auctions, conversions, columns=columns))


@pytest.mark.parametrize("ids", [[7, 12], [7.0, 12.0], ["7.0", "12.0"]])
def test_ids_that_one_export_turned_into_numbers_still_match(ids):
    padded = ["007", "012"] if ids[0] != "7.0" else ["7", "12"]
    auctions = {"user": padded, "time": [0, 0], "won": [1, 1]}
    logs = read_logs(auctions, {"user": ids, "time": [5, 6]}, round_length="1d", horizon=1)
    assert logs.episode.tolist() == [0, 1]
    assert "matched as numbers" in logs.warnings[0]


@pytest.mark.parametrize(
    ("old", "new", "message"),
    [
        ("0.75", "about 1", "line 5: bid is 'about 1'"),
        ("0.75", "-3", "line 5: bid is '-3'"),
        ("0.75", "inf", "line 5: bid is 'inf'"),
        ("0.75", "0,75", "line 5: has more cells than the header's 5"),
        (",1,0.75", ",maybe,0.75", "line 5: won is 'maybe'"),
        (",1,0.75,0.125", "", "line 5: won is empty"),
        ("03-31T22", "02-31T22", "line 5: time is '2024-02-31T22"),
        ("Zoë", "Total,,3,,\nZoë", "line 6: time is empty"),
        ("Zoë", '"Zoë', "quotation mark|line 6"),
    ],
)
def test_a_bad_row_is_named(tmp_path, old, new, message):
    auctions, conversions = clean()
    with pytest.raises(ValueError, match=message):
        read(tmp_path, auctions.replace(old, new), conversions)


def test_wrong_files_are_named(tmp_path):
    auctions, conversions = clean()
    archive = io.BytesIO()
    with zipfile.ZipFile(archive, "w") as file:
        file.writestr("a.csv", auctions)
        file.writestr("c.csv", conversions)
    for first, second, message in [
        (conversions, auctions, "no column for won.*--all-won"),
        (auctions, auctions, "is an auction log"),
        ("", conversions, "is empty"),
        (",".join(HEADER), conversions, "has a header but no auctions"),
        (archive.getvalue(), conversions, "zip archive of 2 files"),
        (auctions, "user,time\n7,3600\n", "do not overlap"),
    ]:
        with pytest.raises(ValueError, match=message):
            read(tmp_path, first, second)


def test_limits_are_refused_before_parsing(tmp_path, monkeypatch):
    with pytest.raises(ValueError, match="limit of 400 rounds"):
        read_logs("absent", "absent", round_length="1d", horizon=401)
    with pytest.raises(ValueError, match="nested values"):
        read_logs({"user": [[1]], "time": [0], "won": [1]}, round_length="1d", horizon=1)
    monkeypatch.setattr(layout, "MAX_ROWS", 4)
    with pytest.raises(ValueError, match="5 rows, above the limit of 4"):
        read(tmp_path, b"no header\n" + b"nonsense\n" * 5, "")
    frames()[0].write_parquet(tmp_path / "p")
    with pytest.raises(ValueError, match="5 rows, above the limit of 4"):
        read_logs(tmp_path / "p", round_length="1d", horizon=1)

"""`ib-jax fit` and the files that it writes."""

import argparse
import csv
import html.parser
import json
import re
from pathlib import Path

import numpy as np
import polars as pl
import pytest

import ib_jax as ib
from ib_jax.cli import fit
from tests.log_maker import BETA, MEDIAN, SIGMA, make_logs

SAMPLES = Path(__file__).parents[1] / "samples"
MARKUP = "=1+1<script>alert('x')</script>"


def run(folder, *flags):
    parser = argparse.ArgumentParser()
    fit.add_arguments(parser)
    logs = ["--auctions", str(folder / "a.csv"), "--conversions", str(folder / "c.csv")]
    options = ["--round-length", "1d", "--horizon", "3", "--value", "1", *map(str, flags)]
    return fit.run(parser.parse_args([*logs, *options]))


@pytest.fixture(scope="module")
def folder(tmp_path_factory):
    folder = tmp_path_factory.mktemp("logs")
    auctions, conversions, _ = make_logs(4000)
    pl.DataFrame(auctions).with_columns(pl.lit(MARKUP).alias(MARKUP)).write_csv(folder / "a.csv")
    pl.DataFrame(conversions).write_csv(folder / "c.csv")
    return folder


@pytest.fixture(scope="module")
def result(folder):
    return run(
        folder, *(x for name in ("model", "bids", "report") for x in (f"--{name}", folder / name))
    )


def test_the_json_holds_the_estimates(result):
    document, summary = json.loads(json.dumps(result[0], allow_nan=False)), result[1]
    beta, se = (np.concatenate(document[name]) for name in ("beta", "beta_se"))
    assert (np.abs(beta - BETA[np.tril_indices(3)]) < 3.5 * se).all()
    assert se.max() < 0.1
    change = {key: document["after"][key] - document["before"][key] for key in ("value", "spend")}
    assert change["value"] - change["spend"] == pytest.approx(document["gain"]["estimate"])
    assert "12,000 rows: 12,000 used" in summary
    assert all(heading in summary for heading in ("Incremental", "Last-touch", "Gain", "assumes"))


def test_the_model_file_and_the_bid_table_give_the_same_bids(folder, result):
    policy = ib.plan(ib.load_model(folder / "model")).policy
    with (folder / "bids").open() as file:
        rows = list(csv.DictReader(file))
    assert len(rows) == 6
    for row in rows:
        h, gap = int(row["round"]) - 1, int(row["gap"]) - 1
        assert float(row["bid"]) == result[0]["policy"][h][gap] == pytest.approx(policy[h, gap])
    assert np.isfinite([float(cell) for row in rows for cell in row.values()]).all()


def test_format_1_keeps_its_keys_and_its_figures(folder, result):
    frozen = json.loads((SAMPLES / "fit-1.json").read_text())
    assert frozen.keys() <= result[0].keys()
    assert all(result[0][key] == frozen[key] for key in ("format", "rows", "wins", "estimator"))
    credit, was = result[0]["credit"], frozen["credit"]
    assert credit == pytest.approx(was, abs=2 * credit["incremental_se"])
    assert credit["last_touch"] == was["last_touch"]
    assert result[0]["gain"].keys() == frozen["gain"].keys()
    assert frozen["gain"]["low"] < result[0]["gain"]["estimate"] < frozen["gain"]["high"]
    gain, was = result[0]["gain"], frozen["gain"]
    assert gain["high"] - gain["low"] < 1.15 * (was["high"] - was["low"])
    old, new = pl.read_csv(SAMPLES / "bids-1.csv"), pl.read_csv(folder / "bids")
    assert new.schema == old.schema
    counted = ["round", "gap", "first_impression", "wins", "last_touch", "format"]
    assert new[counted].equals(old[counted])
    # The sample's fit took organic demand to be constant, so its effects agree within the noise.
    for name in ("beta", "steadied_beta"):
        assert ((new[name] - old[name]).abs() < 1.5 * new["beta_se"]).all()
    truth = ib.Model(beta=BETA, market=ib.markets.Lognormal(MEDIAN, SIGMA))
    # The loss of a plan is quadratic in the errors of its effects. Only a fit that also assumes
    # constant demand, as the sample's did, has errors small enough to come within 0.2% of it.
    earned = ib.evaluate(truth, frozen["policy"])
    assert ib.evaluate(truth, result[0]["policy"]) > 0.99 * earned
    logs = ib.read_logs(folder / "a.csv", folder / "c.csv", round_length="1d", horizon=3)
    constant = ib.load_model(folder / "model").replace(
        beta=ib.fit(logs.episodes, organic=True).beta
    )
    assert ib.evaluate(truth, ib.plan(constant).policy) > 0.998 * earned


def test_the_report_stands_alone_and_shows_log_text_as_text(folder, result):
    tags, texts = [], []
    parser = html.parser.HTMLParser()
    parser.handle_starttag = lambda tag, attributes: tags.append((tag, dict(attributes)))
    parser.handle_data = texts.append
    parser.feed(page := (folder / "report").read_text(encoding="utf-8"))
    assert MARKUP in "".join(texts)
    assert not [
        tag for tag, attributes in tags if tag == "script" or {"src", "href"} & {*attributes}
    ]
    assert {"Fatigue curve", "Delays", "Prices", "Bids", *result[0]["warnings"]} <= set(texts)
    assert not re.search(r"\b(nan|inf)\b", page.partition("What was read")[0])


def test_an_unmeasured_cell_has_a_null_error(folder):
    pl.read_csv(folder / "a.csv").drop("won", "price").write_csv(folder / "all.csv")
    files = "--auctions", folder / "all.csv", "--report", folder / "all.html"
    document, _ = run(folder, *files, "--all-won", "--delay", "exponential")
    assert document["beta_se"][2][2] is None
    json.dumps(document, allow_nan=False)


def test_segments_order_values_and_a_budget(folder):
    named = pl.when(pl.col("user") % 2 == 0).then(pl.lit(MARKUP))
    pl.read_csv(folder / "a.csv").with_columns(device=named).write_csv(folder / "by.csv")
    pl.read_csv(folder / "c.csv").with_columns(paid=2).write_csv(folder / "paid.csv")
    parser = argparse.ArgumentParser()
    fit.add_arguments(parser)
    flags = [
        "--round-length",
        "1d",
        "--horizon",
        "3",
        "--value",
        "paid",
        "--by",
        "device",
        "--budget",
        "0.2",
    ]
    files = {"auctions": "by.csv", "conversions": "paid.csv", "bid-rules": "r.csv", "report": "r"}
    flags += [x for flag, name in files.items() for x in (f"--{flag}", str(folder / name))]
    document, summary = fit.run(parser.parse_args(flags))
    assert [(x["name"], x["value"]) for x in document["segments"]] == [("", 2), (MARKUP, 2)]
    assert 0.19 < document["after"]["spend"] <= 0.2
    assert all(words in summary for words in ("(empty)", "Cost per incremental", "6 hours"))
    assert "<script" not in (folder / "r").read_text(encoding="utf-8")
    assert set(pl.read_csv(folder / "r.csv")["segment"]) == {None, f"'{MARKUP}"}


def test_real_prices_lift_the_cap_on_bids(folder, result):
    (folder / "p.csv").write_text("\n".join(map(str, np.linspace(0, 1, 50))))
    assert result[0]["policy"][2][2] == pytest.approx(0.4)
    assert run(folder, "--prices", folder / "p.csv")[0]["policy"][2][2] > 0.45


@pytest.mark.parametrize(
    ("flags", "message"),
    [
        (["--value", "0"], "value"),
        (["--value", "nan"], "value"),
        (["--value", "worth"], "give --value a number"),
        (["--budget", "-1"], "budget"),
        (["--by", "user"], "segments"),
        (["--no-organic"], "before any impression"),
        (["--bid-rules", "a.csv"], "--bid-rules.*also given|also given.*--bid-rules"),
        (["--reserve", "-1"], "reserve"),
        (["--column", "user"], "ROLE=NAME"),
        (["--estimator", "holdout"], "needs hold-outs"),
        (["--bids", "a.csv"], "also given to --auctions"),
        (["--report", "absent/r.html"], "does not exist"),
        (["--conversions", "absent.csv"], "no such file"),
    ],
)
def test_bad_flags_are_named(folder, monkeypatch, flags, message):
    monkeypatch.chdir(folder)
    with pytest.raises((ValueError, OSError), match=message):
        run(folder, *flags)

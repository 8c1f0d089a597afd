import csv
import json
from types import SimpleNamespace
from xml.etree import ElementTree

import pytest

import ib_jax as ib
from ib_jax.cli.main import main


@pytest.fixture
def command(capsys, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)

    def call(line, status=0):
        try:
            found = main(line.split())
        except SystemExit as stop:
            found = stop.code
        out, error = capsys.readouterr()
        assert found == status, error
        return error if status else json.loads(out) if "--json" in line else out

    return call


def test_plan(command, tmp_path):
    result = command("plan tiny --json --plot")
    assert result["value"] == pytest.approx(0.2378)
    assert [len(row) for row in result["policy"]] == [1, 2]
    assert (tmp_path / "bids.png").read_bytes().startswith(b"\x89PNG")
    assert "0.34" in command("plan tiny")
    (tmp_path / "prices.csv").write_text("price,count\n0.1,1\n")
    assert command("plan tiny --prices prices.csv --json")["value"] == pytest.approx(0.5)


def test_simulate_streams_or_saves_the_same_episodes(command):
    streamed = command("simulate tiny --episodes 3e3 --policy 0.25 --json")
    saved = command("simulate tiny --episodes 3000 --policy 0.25 --save e.npz --json")
    assert streamed["expected_utility"] == pytest.approx(0.1875)
    assert streamed["wins"] == saved["wins"] == ib.load_episodes("e.npz").won.sum()


def test_simulate_logs_users_who_arrive_on_different_days(command, tmp_path):
    command(
        "simulate organic-2 --episodes 600 --policy 0 --by-age 3 --by-day 0 0 1 --arrival-days 9 "
        "--per-auction 0 1 --auctions a.csv --conversions c.csv"
    )
    auctions, conversions = (
        {int(row["time"][8:10]) for row in csv.DictReader((tmp_path / name).read_text().split())}
        for name in ("a.csv", "c.csv")
    )
    assert auctions == set(range(1, 11))
    assert conversions == {3, 6, 9, 12, 15}


def test_learn_and_study(command, tmp_path):
    result = command("learn tiny --episodes 600 --learner PammUcb --plot r.svg --json")
    assert result["learner"] == "pamm-ucb"
    assert result["curve"]["regret"][-1] == result["regret"] > 0
    text = command("study tiny --learner pamm --episodes 600 --seeds 3 --table t.csv --plot")
    with (tmp_path / "t.csv").open() as file:
        rows = list(csv.DictReader(file))
    assert "95% interval" in text
    assert len(rows) == 3 * len(result["curve"]["episodes"])
    assert {path.name for path in tmp_path.iterdir()} == {"r.svg", "t.csv", "study.png"}


@pytest.mark.parametrize(
    "line",
    [
        "simulate tiny --prices p.csv --auctions p.csv --conversions c.csv",
        "simulate m.svg --save ./m.svg",
        "simulate tiny --auctions a.csv --conversions c.csv --save c.csv",
        "plan m.svg --plot link.svg",
        "learn tiny --prices m.svg --plot m.svg",
        "study tiny --checkpoint out --table out",
        "study tiny m.svg --table m.svg",
        "fit --auctions p*.csv --round-length 1d --horizon 2 --value 1 --bids p.csv",
        "fit --auctions . --round-length 1d --horizon 2 --value 1 --bids p.csv",
    ],
)
def test_no_output_replaces_an_input_or_another_output(command, tmp_path, line):
    (tmp_path / "p.csv").write_text("price\n0.1\n0.2\n")
    ib.save_model(ib.example_model("tiny"), "m.svg")
    (tmp_path / "link.svg").symlink_to("m.svg")
    before = {path: path.read_bytes() for path in tmp_path.iterdir()}
    assert "is also given to" in command(line, status=2)
    assert {path: path.read_bytes() for path in tmp_path.iterdir()} == before


def test_a_name_is_no_formula_and_no_markup(command, tmp_path):
    names = "=1+1", "@a;-1", "bid_$5_to_$10", "red\x1b[31m"
    for name in names:
        ib.save_model(ib.example_model("tiny"), f"{name}.json")
    files = " ".join(f"{name}.json" for name in names)
    text = command(
        f"study {files} --learner pamm --episodes 600 --seeds 1 --table t.csv --plot p.svg"
    )
    with (tmp_path / "t.csv").open() as file:
        found = {row["model"] for row in csv.DictReader(file)}
    assert found == {"'=1+1", "'@a;'-1", "bid_$5_to_$10", r"red\x1b[31m"}
    assert "\x1b" not in text
    ElementTree.parse(tmp_path / "p.svg")


def test_a_legend_shows_every_name():
    curve = SimpleNamespace(episodes=[1, 2], regret=[1, 2])
    figure = ib.plots.regret({"_mine": curve, "$a_b_c$": curve})
    figure.draw_without_rendering()
    assert len(figure.axes[0].get_legend().get_texts()) == 2


@pytest.mark.slow
def test_demo(command):
    result = command("demo --episodes 20000 --json")
    regret = {name: run["regret"] for name, run in result["learn"]["learners"].items()}
    assert 3 * regret["likelihood-ucb"] < regret["pamm-ucb"]
    assert result["plan"]["value"] == pytest.approx(0.674591)


@pytest.mark.parametrize(
    ("line", "message"),
    [
        ("plan missing.json", "missing.json: no such file"),
        ("plan .", "folder"),
        ("plan tiny --plot bids.txt", ".png"),
        ("learn tiny --episodes 0", "at least 1"),
        ("learn tiny --learner best", "pamm-ucb"),
        ("simulate tiny --policy nan", "bid: got nan"),
        ("simulate tiny --auctions a.csv", "--conversions"),
        ("simulate tiny --episodes 1e12 --save e.npz", "memory"),
        ("study tiny --checkpoint nowhere/c.json", "nowhere"),
        ("study tiny --process-id 1", "--coordinator"),
    ],
)
def test_bad_input_exits_with_one_message(command, line, message):
    error = command(line, status=2)
    assert message in error.splitlines()[-1]
    assert "Traceback" not in error

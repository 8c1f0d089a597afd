import csv
import json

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

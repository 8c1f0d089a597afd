"""The code in the README and the manual runs, and the examples do what they say."""

import re
import runpy
import shlex
from pathlib import Path

import pytest

from ib_jax.cli.main import _parser

ROOT = Path(__file__).parents[1]
PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]


def blocks(page, language):
    return re.findall(rf"^```{language}\n(.*?)^```", page.read_text(), re.S | re.M)


@pytest.mark.parametrize("page", [p for p in PAGES if blocks(p, "python")], ids=lambda p: p.name)
def test_the_code_runs(page, tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    exec(compile("\n".join(blocks(page, "python")), page.name, "exec"), {"__name__": "__main__"})
    printed = capsys.readouterr().out
    assert printed
    assert "nan" not in printed.lower().split()


def test_the_commands_parse():
    text = "".join(block for page in PAGES for block in blocks(page, "sh"))
    lines = re.findall(r"^ib-jax (.*)", text.replace("\\\n", "").replace("$I", "0"), re.M)
    assert {_parser().parse_args(shlex.split(line, comments=True)).command for line in lines} >= {
        "plan",
        "fit",
        "study",
    }


def test_links_lead_somewhere():
    for page in PAGES:
        for target, anchor in re.findall(r"\]\((?!http)([^)#]*)#?([^)]*)\)", page.read_text()):
            path = page.parent / target if target else page
            assert path.exists(), f"{page.name}: {target}"
            if anchor:
                titles = re.findall(r"^#+ (.*)", path.read_text(), re.M)
                assert anchor in [
                    re.sub(r"[^\w -]", "", t.lower()).replace(" ", "-") for t in titles
                ]


def example(name):
    return runpy.run_path(str(ROOT / f"docs/examples/{name}.py"))


def test_the_monte_carlo_example():
    assert all(0.9 < share < 0.99 for share in example("monte_carlo")["coverage"].values())


def test_the_custom_learner_example():
    assert 0 < example("custom_learner")["share"] < 0.3


def test_the_gradient_trained_policy_is_within_one_percent():
    assert 0.99 < example("gradient_policy")["share"] <= 1

"""Power, against closed forms. The bids keep every pilot at one size, so two programs serve all."""

import json
import math

import jax
import numpy as np
import pytest
from scipy import stats

import ib_jax as ib
from ib_jax.cli.main import main
from ib_jax.studies.power import _Study

KEY = jax.random.key(0)
TINY = ib.example_model("tiny")
ORGANIC = TINY.replace(organic_rate=0.3, observed_until=7)
POLICY = ib.policies.flat(TINY, 0.4)


def runs_of_wins(chance):
    """The chance of each, with the beta of its win in either round."""
    chances = np.outer([1 - chance, chance], [1 - chance, chance]).ravel()
    return chances, np.array([[0, 0], [0, 0.6], [0.5, 0], [0.5, 0.2]])


@pytest.mark.parametrize(("scale", "bid", "size"), [(3, 0.4, 5000), (1e-6, 0.75, 10**13)])
def test_with_hardly_any_organic_demand_the_error_is_that_of_a_count(scale, bid, size):
    chances, betas = runs_of_wins(bid)
    sums = scale * betas.sum(axis=1)
    mean, variance = chances @ sums, np.cov(sums, aweights=chances, ddof=0)
    model = ORGANIC.replace(beta=TINY.beta * scale, organic_rate=1e-4 * scale, observed_until=30)
    result = ib.power(KEY, model, ib.policies.flat(model, bid), size)
    assert result.effect == pytest.approx(mean, rel=1e-5)
    assert result.effect_se == pytest.approx(math.sqrt((mean + variance) / size), rel=0.04)


@pytest.mark.parametrize(("scale", "size"), [(1, 10**5), (1e-3, 10**12)])
def test_with_organic_demand_the_error_is_that_of_the_fisher_information(scale, size):
    chances, betas = runs_of_wins(0.4)
    lag = np.arange(1.0005, 7, 0.001)[None] - np.array([[1], [2]])
    density, information = np.where(lag > 0, np.exp(-lag), 0), np.zeros((5, 5))
    for chance, beta in zip(chances, betas, strict=True):
        # The intensity's slopes in the three cells, the organic rate and the delay's rate.
        cells = [
            (beta[h] == cell) * density[h]
            for h, cell in zip((0, 1, 1), (0.5, 0.2, 0.6), strict=True)
        ]
        slopes = np.array([*cells, np.ones(6000), beta @ (density * (1 - lag))])
        information += chance * slopes / (0.3 + scale * beta @ density)[None] @ slopes.T / 1000
    wins = np.array([0.4, 0.16, 0.24, 0, 0])
    model = ORGANIC.replace(beta=TINY.beta * scale)
    result = ib.power(KEY, model, ib.policies.flat(model, 0.4), size)
    expected = math.sqrt(wins @ np.linalg.solve(information, wins) / size)
    assert result.effect_se == pytest.approx(expected, rel=0.12)


def test_the_episodes_asked_for_give_the_power_wanted():
    weak = ORGANIC.replace(beta=ORGANIC.beta / 1000)
    for start, wanted in ((10, 0.9), (10**15, 0.5)):
        needed = ib.power(KEY, weak, POLICY, start, 0.3).episodes_for(wanted)
        result = ib.power(KEY, weak, POLICY, needed, 0.3)
        assert needed > 10**7
        assert result.power == pytest.approx(wanted, abs=0.06)
    z = result.effect / result.effect_se
    assert result.power == pytest.approx(stats.ncx2.sf(stats.chi2.isf(0.05, 1), 1, z**2))


def test_no_number_of_users_shows_no_effect():
    null = ib.power(KEY, ORGANIC.replace(beta=0 * TINY.beta), POLICY, 10**6, 0.3)
    assert (null.effect, null.power, null.episodes_for()) == (0, pytest.approx(0.05), math.inf)
    assert 0 < null.effect_se < 0.01
    for model, policy in ((TINY.replace(beta=0 * TINY.beta), POLICY), (ORGANIC, 0 * POLICY)):
        blind = ib.power(KEY, model, policy, 1000)
        assert (blind.effect_se, blind.power, blind.episodes_for()) == (math.inf, 0, math.inf)


def test_an_audience_s_effect_is_the_mean_of_its_kinds():
    audience = ib.Audience([[1, 0], [1, 2]], share=[3, 1], price_slope=[0, 0.2])
    model = ORGANIC.replace(beta=np.stack([TINY.beta, -TINY.beta / 4]), audience=audience)
    policy = np.stack([POLICY, 2 * POLICY])
    # The kinds' tables are positive, though the second feature's is not.
    study = _Study(KEY, model, policy, 0)
    each = [_Study(KEY, model.given(m), policy[m], 0) for m in range(2)]
    assert study.effect == pytest.approx(float(ib.outcomes(model, policy).conversions), rel=1e-5)
    squares = np.average([one.variance + one.effect**2 for one in each], weights=[3, 1])
    assert study.variance == pytest.approx(squares - study.effect**2, rel=1e-4)
    with pytest.raises(ValueError, match="column 1 is collinear"):
        ib.power(KEY, model.replace(audience=ib.Audience([[1, 2], [2, 4]])), policy, 1000)


def test_a_negative_effect_needs_hold_outs():
    harmful = ORGANIC.replace(beta=-TINY.beta / 5)
    with pytest.raises(ValueError, match="beta is negative"):
        ib.power(KEY, harmful, POLICY, 10**5)
    result = ib.power(KEY, harmful, POLICY, 10**5, 0.3)
    assert result.effect < 0
    assert result.power > 0.99


def test_bad_requests_are_refused():
    for holdout in (1, -0.1, 20, math.nan, [0.1, 0.2]):
        with pytest.raises(ValueError, match="holdout: got"):
            ib.power(KEY, TINY, POLICY, 100, holdout)
    for wanted in (0.05, 1, 80):
        with pytest.raises(ValueError, match="power: got"):
            ib.power(KEY, TINY, 0 * POLICY, 100).episodes_for(wanted)
    with pytest.raises(ValueError, match="num_episodes"):
        ib.power(KEY, TINY, POLICY, 0)
    with pytest.raises(ValueError, match="outside jit"):
        jax.jit(lambda key: ib.power(key, TINY, POLICY, 100).power)(KEY)


def test_the_command(tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    ib.save_model(ORGANIC, "model.json")
    line = "power model.json --policy 0.4 --holdout 0.3 0"
    assert main(f"{line} --episodes 6000 100 --json --plot".split()) == 0
    found = json.loads(capsys.readouterr().out)
    plain, held = found["designs"]
    assert found["episodes"] == [100, 6000]
    assert held["effect_se"][1] == pytest.approx(
        ib.power(KEY, ORGANIC, POLICY, 6000, 0.3).effect_se
    )
    # Each auction is won with chance p, at a mean price of 0.2.
    utility = [0.5 * p + p * (0.2 * p + 0.6 * (1 - p)) - 0.4 * p for p in (0.4, 0.28)]
    assert held["utility_cost"] == pytest.approx(utility[0] - utility[1], rel=1e-4)
    assert plain["utility_cost"] == 0
    assert plain["episodes_needed"] < held["episodes_needed"]
    assert (tmp_path / "power.png").read_bytes().startswith(b"\x89PNG")

    ib.save_model(ORGANIC.replace(beta=0 * TINY.beta), "model.json")
    assert main(f"{line} --episodes 100".split()) == 0
    assert "no number" in capsys.readouterr().out
    assert main(["power", "model.json"]) == 2
    assert "optimal wins no auction" in capsys.readouterr().err

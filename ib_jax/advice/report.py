"""Advice as one HTML page that needs no network and runs no script."""

import os
from collections.abc import Iterable
from html import escape

import jax
import jax.numpy as jnp
import numpy as np

from ib_jax.advice.advise import Advice
from ib_jax.advice.charts import BLUE, GREY, ORANGE, Series, heat_map, line_chart
from ib_jax.advice.credit import arrived
from ib_jax.advice.document import findings, to_document, workings
from ib_jax.advice.gain import Z_95
from ib_jax.estimators.shrinkage import gap_groups
from ib_jax.files.atomic import atomic_path

FORMAT = 1

_GAP = "Rounds since the last impression"
_HEAD = f"""<!doctype html>
<html lang="en"><head><meta charset="utf-8">
<meta http-equiv="Content-Security-Policy" content="default-src 'none'; style-src 'unsafe-inline'">
<meta name="viewport" content="width=device-width, initial-scale=1">
<meta name="ib-jax-format" content="{FORMAT}">
<title>What the ads cause, and what to bid</title>
<style>
body {{ font: 16px/1.5 system-ui, sans-serif; color: #1f2937; background: #fff; margin: 2em auto;
  max-width: 64em; padding: 0 1em; overflow-wrap: break-word }}
h1, h2, h3 {{ line-height: 1.2 }}
h3 {{ margin: 0 }}
dl {{ display: grid; grid-template-columns: auto minmax(0, 1fr); gap: .3em 1.5em }}
dt {{ font-weight: 600 }}
dd {{ margin: 0 }}
.findings {{ background: #eef4fb; padding: 1em; border-radius: 6px }}
.warnings {{ background: #fff7e6; border-left: 4px solid {ORANGE}; padding: .7em 1em .7em 2em }}
.charts {{ display: grid; grid-template-columns: repeat(auto-fit, minmax(min(24em, 100%), 1fr));
  gap: 2em; margin: 2em 0 }}
figure {{ margin: 0; break-inside: avoid }}
figcaption {{ color: #4b5563; font-size: .9em }}
svg {{ width: 100%; font-size: 12px; fill: #374151 }}
.scroll {{ overflow-x: auto }}
table {{ border-collapse: collapse; font-size: .85em; white-space: nowrap }}
th, td {{ padding: .15em .6em; text-align: right; border-bottom: 1px solid #e5e7eb }}
td.first {{ background: #eef4fb }}
td.borrowed {{ font-style: italic; color: {GREY} }}
@media (max-width: 34em) {{ dl {{ display: block }} dd {{ margin-bottom: .5em }} }}
</style></head><body>
<h1>What the ads cause, and what to bid</h1>"""


def write_report(advice: Advice, path: str | os.PathLike[str]) -> None:
    """Writes the findings, the warnings, the charts, the bids and the fate of every row."""
    document = to_document(advice)
    figures = (_fatigue, _credit, _delays, _prices, _bids, _presence)
    page = [
        _HEAD,
        _definitions(findings(document), "findings"),
        f"<p>Ranges are 95% intervals. {escape(advice.assumption)}</p>",
        "<h2>Warnings</h2>",
        _items(advice.warnings, "warnings") if advice.warnings else "<p>None.</p>",
        f'<div class="charts">{"".join(figure(advice) for figure in figures)}</div>',
        "<h2>Bid table</h2>",
        _table(advice),
        "<h2>What was read</h2>",
        _definitions(workings(document), "workings"),
        _items(advice.logs.notes, "notes"),
        "</body></html>\n",
    ]
    with atomic_path(path) as temporary:
        temporary.write_text("\n".join(page), encoding="utf-8", errors="replace")


def _definitions(entries: dict[str, str], kind: str) -> str:
    pairs = (f"<dt>{escape(name)}</dt><dd>{escape(text)}</dd>" for name, text in entries.items())
    return f'<dl class="{kind}">{"".join(pairs)}</dl>'


def _items(texts: Iterable[str], kind: str) -> str:
    return f'<ul class="{kind}">{"".join(f"<li>{escape(text)}</li>" for text in texts)}</ul>'


def _figure(title: str, chart: str, caption: str) -> str:
    return f"<figure><h3>{title}</h3>{chart}<figcaption>{escape(caption)}</figcaption></figure>"


def _shares_by_gap(advice: Advice) -> dict[int, np.ndarray]:
    """Weights that average the measured cells of each gap. Gap 0 is a first impression."""
    wins = np.asarray(advice.estimate.wins, float) * np.asarray(advice.estimate.identified)
    groups = gap_groups(len(wins))
    totals = {gap: wins[groups == gap].sum() for gap in range(len(wins))}
    # A gap with a handful of wins would set the scale of the whole chart.
    least = min(30, max(totals.values()))
    return {gap: wins * (groups == gap) / n for gap, n in totals.items() if n and n >= least}


def _fatigue(advice: Advice) -> str:
    shares, beta = _shares_by_gap(advice), np.asarray(advice.estimate.beta)
    first = shares.pop(0, None)

    def series(label: str, colour: str, gaps: list[int], weights: list[np.ndarray]) -> Series:
        means = np.array([(share * beta).sum() for share in weights])
        margins = Z_95 * np.array([advice._effects.error(share) for share in weights])
        return Series(label, colour, np.array(gaps), means, margins, dashed=colour == GREY)

    lines = [series("Later impressions", BLUE, list(shares), list(shares.values()))]
    if first is not None:
        lines.append(series("First impression", GREY, [1, max([2, *shares])], [first, first]))
    chart = line_chart(lines, _GAP, "Conversions caused by a win", whole_x=True)
    return _figure("Fatigue curve", chart, "The mean effect at each gap, with 95% intervals.")


def _credit(advice: Advice) -> str:
    rounds = np.arange(1, advice.model.horizon + 1)
    lines = [
        Series("Incremental", BLUE, rounds, advice.incremental.sum(axis=1)),
        Series("Last touch", ORANGE, rounds, advice.last_touch.sum(axis=1)),
    ]
    caption = "Last touch gives each conversion to the latest impression, caused by it or not."
    return _figure("Credit", line_chart(lines, "Round", "Conversions", whole_x=True), caption)


def _delays(advice: Advice) -> str:
    horizon = advice.model.horizon
    lags = np.concatenate([[0], np.geomspace(1e-3, 10 * horizon, 400)])
    by_round = arrived(advice.model.delay, np.repeat(lags[:, None], horizon, axis=1))
    share = np.average(by_round, axis=1, weights=np.asarray(advice.estimate.wins).sum(axis=1))
    shown = slice(np.searchsorted(share, 0.98) + 1)
    line = Series("", BLUE, lags[shown], share[shown])
    chart = line_chart([line], "Rounds after the impression", "Share that has arrived")
    median = np.interp(0.5, share, lags)
    caption = f"Half of the conversions that an ad causes come within {median:.2g} rounds."
    return _figure("Delays", chart, caption)


def _prices(advice: Advice) -> str:
    model = advice.model
    bids = np.linspace(0, min(float(model.max_bid), 2 * advice.policy.max() or np.inf), 200)
    chances = jax.jit(jax.vmap(lambda h: model.market.cdf(jnp.asarray(bids), h)))(
        np.arange(model.horizon)
    )
    line = Series("", BLUE, bids, np.mean(np.asarray(chances), axis=0))
    caption = f"The mean over rounds; {workings(to_document(advice))['Market']}."
    return _figure("Prices", line_chart([line], "Bid", "Chance of winning"), caption)


def _bids(advice: Advice) -> str:
    caption = "The diagonal is for users who have seen no ad yet."
    return _figure("Bids", heat_map(advice.policy, "Bid"), caption)


def _presence(advice: Advice) -> str:
    line = Series("", BLUE, np.arange(1, advice.model.horizon + 1), advice.logs.auction_rate)
    chart = line_chart([line], "Round", "Share of users with an auction", whole_x=True)
    return _figure("Auctions", chart, "The plan knows that a later auction may not come.")


def _table(advice: Advice) -> str:
    known, horizon = np.asarray(advice.estimate.identified), advice.model.horizon
    digits = int(np.clip(2 - np.floor(np.log10(advice.policy.max() or 1)), 0, 12))

    def cell(h: int, gap: int) -> str:
        kinds = " ".join(["first"] * (gap == h) + ["borrowed"] * (not known[h, gap]))
        return f'<td class="{kinds}">{advice.policy[h, gap]:.{digits}f}</td>'

    head = "".join(f"<th>{gap}</th>" for gap in range(1, horizon + 1))
    body = "\n".join(
        f"<tr><th>{h + 1}</th>{''.join(cell(h, gap) for gap in range(h + 1))}</tr>"
        for h in range(horizon)
    )
    return (
        "<p>Rows are rounds and columns are rounds since the last impression. Shaded bids are for "
        "a first impression. Grey italics mark cells that the log cannot measure.</p>"
        f'<div class="scroll"><table><tr><th>Round</th>{head}</tr>\n{body}</table></div>'
    )

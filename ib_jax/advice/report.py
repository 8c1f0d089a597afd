"""Advice as one HTML page that needs no network and runs no script."""

import os
from collections.abc import Iterable
from html import escape

import jax
import numpy as np

from ib_jax.advice.advise import Advice
from ib_jax.advice.charts import BLUE, COLOURS, GREY, ORANGE, Series, line_chart
from ib_jax.advice.document import (
    Table,
    before_and_after,
    decimals,
    duration,
    findings,
    sample_bids,
    segment_table,
    to_document,
    workings,
)
from ib_jax.advice.effects import Z_95
from ib_jax.files.atomic import atomic_path

FORMAT = 1

_SINCE = "Time since the last ad"
_MARKS = {"1 s": 1, "10 s": 10, "1 min": 60, "10 min": 600, "1 h": 3600, "6 h": 21_600} | {
    f"{days} d": days * 86_400 for days in (1, 3, 10, 30, 100, 400)
}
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
table.plain {{ font-size: 1em; margin-bottom: 1em }}
table.plain th:first-child {{ text-align: left; padding-left: 0 }}
td.first {{ background: #eef4fb }}
td.borrowed {{ font-style: italic; color: {GREY} }}
@media (max-width: 34em) {{ dl {{ display: block }} dd {{ margin-bottom: .5em }} }}
</style></head><body>
<h1>What the ads cause, and what to bid</h1>"""


def write_report(advice: Advice, path: str | os.PathLike[str]) -> None:
    """Writes the findings, the warnings, the charts, the bids and the fate of every row."""
    document = to_document(advice)
    names = [x["name"] for x in sorted(document["segments"], key=lambda x: -x["users"])]
    segments: list[str | None] = [*names] or [None]
    charts = [
        _fatigue(advice, segments[: len(COLOURS)]),
        _bids(advice, segments[: len(COLOURS)]),
        _delays(advice, document["median_delay_seconds"]),
        _credit(advice),
        _prices(advice, workings(document)["Market"]),
        _presence(advice),
    ]
    page = [
        _HEAD,
        _definitions(findings(document), "findings"),
        f"<p>Ranges are 95% intervals. {escape(advice.assumption)}</p>",
        "<h2>Warnings</h2>",
        _items(advice.warnings, "warnings") if advice.warnings else "<p>None.</p>",
        _plain_table("<h2>Before and after</h2>", before_and_after(document)),
        _plain_table("<h2>Segments</h2>", segment_table(document)),
        "<h2>What to bid</h2><p>Rows are the time since the user's first auction, and columns the "
        "time since their last ad. <code>--bid-rules</code> writes every bid.</p>",
        *(
            _plain_table(
                "" if x is None else f"<h3>Segment {escape(x or '(empty)')}</h3>",
                sample_bids(advice, x),
            )
            for x in segments
        ),
        f'<div class="charts">{"".join(charts)}</div>',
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


def _plain_table(heading: str, table: Table) -> str:
    if not table:
        return ""
    tags = ["th", *["td"] * (len(table) - 1)]
    rows = (
        f"<tr><th>{escape(label)}</th>{''.join(f'<{tag}>{escape(x)}</{tag}>' for x in cells)}</tr>"
        for tag, (label, *cells) in zip(tags, table, strict=True)
    )
    return f'{heading}<div class="scroll"><table class="plain">{"".join(rows)}</table></div>'


def _over_time(lines: list[Series], x_label: str, y_label: str) -> str:
    """A chart whose x is in seconds, on a log scale."""
    low, high = min(line.x.min() for line in lines), max(line.x.max() for line in lines)
    inside = {np.log(x): name for name, x in _MARKS.items() if low <= x <= high}
    marks = dict(sorted(({np.log(low): "", np.log(high): ""} | inside).items()))
    return line_chart([line._replace(x=np.log(line.x)) for line in lines], x_label, y_label, marks)


def _by_round(advice: Advice, lines: list[tuple[str, str, np.ndarray]], y_label: str) -> str:
    length = advice.logs.round_length.total_seconds()
    unit, size = ("Days", 86_400) if length * advice.logs.horizon > 172_800 else ("Hours", 3600)
    ages = np.arange(advice.logs.horizon) * length / size
    series = [Series(label, colour, ages, y) for label, colour, y in lines]
    return line_chart(series, f"{unit} since the user's first auction", y_label)


def _label(segment: str | None) -> str:
    return "After an ad" if segment is None else (segment or "(empty)")[:11]


def _fatigue(advice: Advice, segments: list[str | None]) -> str:
    """Over the times that the log's impressions span."""
    logs, fit, length = advice.logs, advice._effects.fit, advice.logs.round_length.total_seconds()
    low, high = advice._effects.measured_rests()
    rests = np.geomspace(low, max(high, 2 * low), 40)

    def line(label: str, colour: str, segment: str | None, since: np.ndarray) -> Series:
        index = 0 if segment is None else logs._segments.index(segment)
        states = (np.full(len(since), x) for x in ((logs.horizon - 1) / 2, index, -1))
        basis = fit.surface.basis(since, *states).toarray()
        mean, se = 1000 * np.transpose([fit.effects.total(row) for row in basis])
        return Series(label, colour, rests * length, mean, Z_95 * se, colour == GREY)

    lines = [
        line(_label(x), colour, x, rests) for x, colour in zip(segments, COLOURS, strict=False)
    ]
    if len(segments) == 1:
        lines.append(line("No ad yet", GREY, segments[0], np.inf * rests))
    chart = _over_time(lines, _SINCE, "Extra conversions per 1,000 ads")
    return _figure("Fatigue curve", chart, "What an ad causes halfway through, with 95% intervals.")


def _bids(advice: Advice, segments: list[str | None]) -> str:
    length = advice.logs.round_length.total_seconds()
    age, rests = length * (advice.logs.horizon // 2), advice._rule.rests
    since = np.geomspace(rests[1], max(age, length), 200)
    lines = [
        Series(_label(x), colour, since, advice.bid(age, since, x))
        for x, colour in zip(segments, COLOURS, strict=False)
    ]
    caption = (
        f"For a user first seen {duration(age)} ago. A bid allows for what an ad takes from the "
        "next ones."
    )
    return _figure("Bids", _over_time(lines, _SINCE, "Bid"), caption)


def _credit(advice: Advice) -> str:
    lines = [
        ("Incremental", BLUE, advice.incremental.sum(axis=1)),
        ("Last touch", ORANGE, advice.last_touch.sum(axis=1)),
    ]
    caption = "Last touch gives each conversion to the latest impression, caused by it or not."
    return _figure("Credit", _by_round(advice, lines, "Conversions"), caption)


def _delays(advice: Advice, median: float | None) -> str:
    if median is None:
        return _figure("Delays", "", "The log shows no effect, and so no delay.")
    fit, length = advice._effects.fit, advice.logs.round_length.total_seconds()
    share = np.average(fit.arrived, axis=0, weights=advice._effects.wins.sum(axis=1))
    line = Series("", BLUE, fit.edges[1:] * length, 100 * share[1:])
    chart = _over_time([line], "Time after the ad", "Percent that have come")
    caption = f"Half of the conversions that an ad causes come within {duration(median)}."
    return _figure("Delays", chart, caption)


def _prices(advice: Advice, source: str) -> str:
    model = advice.model
    bids = np.linspace(0, min(float(model.max_bid), 2 * advice._rule.bids.max() or np.inf), 200)
    chances = jax.jit(jax.vmap(lambda h: model.market.cdf(jax.numpy.asarray(bids), h)))(
        np.arange(model.horizon)
    )
    line = Series("", BLUE, bids, np.mean(np.asarray(chances), axis=0))
    return _figure("Prices", line_chart([line], "Bid", "Chance of winning"), f"Auction: {source}.")


def _presence(advice: Advice) -> str:
    length = duration(advice.logs.round_length.total_seconds())
    lines = [("", BLUE, 100 * advice.logs.auction_rate)]
    chart = _by_round(advice, lines, f"Percent of users seen in {length}")
    return _figure("Auctions", chart, "The bids allow for a user who may not come back.")


def _table(advice: Advice) -> str:
    known, horizon = np.asarray(advice.estimate.identified), advice.model.horizon
    length = duration(advice.logs.round_length.total_seconds(), 4)
    digits = decimals(advice.policy)

    def cell(h: int, gap: int) -> str:
        kinds = " ".join(["first"] * (gap == h) + ["borrowed"] * (not known[h, gap]))
        return f'<td class="{kinds}">{advice.policy[h, gap]:.{digits}f}</td>'

    head = "".join(f"<th>{gap}</th>" for gap in range(1, horizon + 1))
    body = "\n".join(
        f"<tr><th>{h + 1}</th>{''.join(cell(h, gap) for gap in range(h + 1))}</tr>"
        for h in range(horizon)
    )
    return (
        f"<p>A summary for a bidder who buys at most one ad in each round of {length}. Columns are "
        "rounds since the last one. Shaded bids are for a first ad. Grey italics mark cells that "
        "the log cannot measure.</p>"
        f'<div class="scroll"><table><tr><th>Round</th>{head}</tr>\n{body}</table></div>'
    )

"""Arguments and printing that several commands share."""

import argparse
import math
import sys
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import jax
import numpy as np
from jax import Array

from ib_jax import examples, plots, policies
from ib_jax.cli.market_flags import add_price_arguments, market_from_arguments
from ib_jax.files.atomic import check_outputs, printable
from ib_jax.files.models import load_model
from ib_jax.model import Model
from ib_jax.planning.evaluate import evaluate
from ib_jax.planning.plan import plan
from ib_jax.studies.progress import Progress, reporter

MODEL_HELP = f"a model file, or a built-in model: {', '.join(examples.NAMES)}"


def whole_number(text: str, at_least: int = 1) -> int:
    """Accepts 1000000, 1_000_000 and 1e6."""
    try:
        value = float(text)
    except ValueError:
        value = math.nan
    if not (value.is_integer() and at_least <= value <= 2**53):
        raise argparse.ArgumentTypeError(
            f"got {text!r}, expected a whole number of at least {at_least}"
        )
    return int(value)


def add_model(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("model", metavar="MODEL", help=MODEL_HELP)
    add_price_arguments(parser)


def add_run(parser: argparse.ArgumentParser, episodes: int) -> None:
    parser.add_argument(
        "--episodes",
        type=whole_number,
        default=episodes,
        metavar="N",
        help=f"how many users (default {episodes:,})",
    )
    add_seed(parser)


def add_seed(parser: argparse.ArgumentParser) -> None:
    parser.add_argument(
        "--seed",
        type=lambda text: whole_number(text, 0),
        default=0,
        metavar="S",
        help="the random seed (default 0)",
    )


def add_policy(parser: argparse.ArgumentParser) -> None:
    parser.add_argument(
        "--policy",
        default="optimal",
        help="optimal (the default), myopic, or a number to bid always",
    )


def add_plot(parser: argparse.ArgumentParser, what: str, default: str) -> None:
    parser.add_argument(
        "--plot",
        nargs="?",
        const=default,
        metavar="FILE",
        help=f"draw {what} in a .png, .svg or .pdf file (default {default})",
    )


def check_files(
    args: argparse.Namespace, inputs: Sequence[str], outputs: Sequence[str]
) -> dict[str, str]:
    """The files that these arguments ask to write, checked before the long work starts."""
    files = {name: path for name in outputs if (path := getattr(args, name)) is not None}
    if "plot" in files:
        plots.check_figure_path(files["plot"])
    check_outputs(
        {"MODEL" if "model" in name else f"--{name}": getattr(args, name) for name in inputs},
        {f"--{name}".replace("_", "-"): path for name, path in files.items()},
    )
    return files


def key_from(args: argparse.Namespace) -> Array:
    if args.seed >= 2**32:
        raise ValueError(f"--seed: got {args.seed}, expected a number below 2**32.")
    return jax.random.key(np.uint32(args.seed))


def open_model(name: str) -> Model:
    if not Path(name).expanduser().exists():
        if examples.PATTERN.fullmatch(name):
            return examples.example_model(name)
        raise ValueError(f"{name}: no such file. MODEL is {MODEL_HELP}.")
    return load_model(name)


def model_from(args: argparse.Namespace) -> Model:
    model, market = open_model(args.model), market_from_arguments(args)
    return model if market is None else model.replace(market=market)


def policy_from(args: argparse.Namespace, model: Model) -> Array:
    name = args.policy
    if name == "optimal":
        return plan(model).policy
    if name == "myopic":
        return policies.myopic(model)
    try:
        bid = float(name)
    except ValueError:
        raise ValueError(f"--policy: got {name!r}, expected optimal, myopic or a bid.") from None
    return policies.flat(model, bid)


def simple_policies(model: Model) -> dict[str, float]:
    """The utility of the usual ways to bid, each tuned with knowledge of the model."""
    # Flat bids worth trying: across the range, and wherever the market's prices lie.
    most = float(np.min(np.asarray(model.max_bid)))
    quantiles = np.asarray(model.market.quantile(jax.numpy.linspace(0.01, 0.99, 40), 0))
    bids = np.minimum(np.concatenate([np.linspace(0, most, 41), quantiles]), most)
    gaps = np.unique(np.geomspace(1, model.horizon, 12).round()).astype(int)
    allowed = np.stack([policies.frequency_capped(model, 1.0, gap) for gap in gaps])
    values = np.asarray(_flat_values(model, allowed, bids.astype(allowed.dtype)))
    return {
        "myopic": float(evaluate(model, policies.myopic(model))),
        "best frequency cap": float(values.max()),
        "best flat bid": float(values[0].max()),
    }


@jax.jit
def _flat_values(model: Model, allowed: Array, bids: Array) -> Array:
    return jax.lax.map(
        lambda mask: jax.lax.map(lambda bid: evaluate(model, bid * mask), bids), allowed
    )


def share(part: float, whole: float) -> float | None:
    return part / whole if whole > 0 else None


def percent(value: float | None) -> str:
    return "n/a" if value is None else f"{value:.2%}"


def columns(header: Sequence[str], rows: Sequence[Sequence[Any]], labels: int = 1) -> str:
    """A table whose first `labels` columns are set left, and the rest right."""
    lines = [list(header), *([printable(str(cell)) for cell in row] for row in rows)]
    widths = [max(map(len, column)) for column in zip(*lines, strict=True)]
    return "\n".join(
        "  "
        + "  ".join(
            cell.ljust(width) if k < labels else cell.rjust(width)
            for k, (cell, width) in enumerate(zip(line, widths, strict=True))
        ).rstrip()
        for line in lines
    )


def progress(label: str, unit: str = "episodes") -> Progress:
    print(f"{label} ...", file=sys.stderr, flush=True)
    return reporter(label, unit)

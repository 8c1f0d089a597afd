"""`ib-jax learn`."""

import argparse
from collections.abc import Sequence
from typing import Any

from ib_jax import learners, plots
from ib_jax._core import checks
from ib_jax.cli import common, runtime
from ib_jax.files.models import plain, rows
from ib_jax.model import Model
from ib_jax.studies.learn import LearnResult, learn

LEARNER_HELP = "likelihood-ucb, or pamm-ucb for the paper's Algorithm 2"


def learner_name(text: str) -> str:
    """Accepts likelihood-ucb, likelihood_ucb, LikelihoodUcb and likelihood."""
    letters = text.lower().replace("-", "").replace("_", "").removesuffix("ucb")
    try:
        checks.choice(
            "the learner",
            f"{letters}-ucb" if f"{letters}-ucb" in learners.BY_NAME else text,
            learners.BY_NAME,
        )
    except ValueError as error:
        raise argparse.ArgumentTypeError(str(error)) from None
    return f"{letters}-ucb"


def add_arguments(parser: argparse.ArgumentParser) -> None:
    common.add_model(parser)
    common.add_run(parser, 100_000)
    parser.add_argument(
        "--learner",
        type=learner_name,
        action="append",
        metavar="NAME",
        help=f"{LEARNER_HELP}; the first is the default; repeat to compare",
    )
    common.add_plot(parser, "the regret curve and the learnt bids", "learning.png")


def run(args: argparse.Namespace) -> tuple[dict[str, Any], str]:
    common.check_files(args, ("model", "prices"), ("plot",))
    model = common.model_from(args)
    return compare(args, model, args.learner or ["likelihood-ucb"], common.simple_policies(model))


def compare(
    args: argparse.Namespace, model: Model, names: Sequence[str], simple: dict[str, float]
) -> tuple[dict[str, Any], str]:
    """Run the learners, and set them beside the simple policies. The first one leads the JSON."""
    results = {
        name: learn(
            common.key_from(args),
            model,
            learners.BY_NAME[name](model.campaign, args.episodes),
            args.episodes,
            runtime.all_devices(),
            progress=common.progress(f"learning with {name}"),
        )
        for name in dict.fromkeys(names)
    }
    lead = results[names[0]]
    if args.plot is not None:
        figure = plots.new_figure(2)
        plots.regret(results, figure.axes[0])
        plots.save_figure(plots.bid_table(lead.policy, figure.axes[1]), args.plot)
    optimum = plain(lead.optimum)
    runs = {name: _document(result, optimum) for name, result in results.items()}
    regrets = {name: run["regret"] for name, run in runs.items()}
    regrets |= {
        f"{name}*": max(optimum - value, 0) * args.episodes for name, value in simple.items()
    }
    table = [
        (name, f"{regret:,.1f}", common.percent(common.share(regret, optimum * args.episodes)))
        for name, regret in regrets.items()
    ]
    summary = (
        f"Learning over {args.episodes:,} episodes, with an optimum of {optimum:.5g} in each:\n"
        f"{common.columns(('bidder', 'regret', 'of the optimum'), table)}\n"
        "  * given the true model, which a learner never sees"
    )
    document = {
        "learner": names[0],
        "episodes": args.episodes,
        "seed": args.seed,
        "optimum": optimum,
    }
    return document | runs[names[0]] | {"learners": runs, "simple_policies": simple}, summary


def _document(result: LearnResult, optimum: float) -> dict[str, Any]:
    regret = float(result.regret[-1])
    return {
        "regret": regret,
        "regret_share": common.share(regret, optimum * int(result.episodes[-1])),
        "curve": {"episodes": result.episodes.tolist(), "regret": result.regret.tolist()},
        "policy": rows(result.policy),
    }

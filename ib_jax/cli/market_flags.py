"""The `--prices` option and the flags that settle an ambiguous price file."""

import argparse

from ib_jax.logs.price_files import read_prices
from ib_jax.markets import Histogram


def add_price_arguments(parser: argparse.ArgumentParser) -> None:
    """Adds `--prices`, `--price-column`, `--count-column`, `--decimal` and `--encoding`."""
    group = parser.add_argument_group("real prices")
    group.add_argument(
        "--prices",
        action="append",
        metavar="FILE",
        help="use these prices as the market: a column of samples, or price and count",
    )
    group.add_argument(
        "--price-column", metavar="NAME", help="the name or number of its column of prices"
    )
    group.add_argument("--count-column", metavar="NAME", help="its column of counts, or 'none'")
    group.add_argument(
        "--decimal",
        choices=[".", ","],
        metavar="MARK",
        help="the decimal mark, '.' or ',', where a table does not show it",
    )
    group.add_argument(
        "--encoding",
        metavar="NAME",
        help="a table's code page, if it is not Unicode or Windows-1252",
    )


def market_from_arguments(args: argparse.Namespace) -> Histogram | None:
    """The market that `--prices` names, if it was given."""
    if args.prices is None:
        if args.price_column or args.count_column:
            raise ValueError(
                "--price-column and --count-column describe the --prices file. Give that too."
            )
        return None
    return read_prices(
        args.prices,
        price_column=args.price_column,
        count_column=args.count_column,
        decimal=args.decimal,
        encoding=args.encoding,
    )

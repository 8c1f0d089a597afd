"""The `ib-jax` command."""

import argparse
import json
import os
import sys
from collections.abc import Sequence
from importlib import metadata

from ib_jax.cli import demo, fit, learn, plan, power, runtime, simulate, study
from ib_jax.files.atomic import printable

_COMMANDS = {
    "demo": (demo, "plan, simulate, estimate and learn on a built-in model"),
    "plan": (plan, "the optimal bid table for a model"),
    "simulate": (simulate, "episodes of a model, summarised or written as logs"),
    "learn": (learn, "learn to bid against a model, and report the regret"),
    "study": (study, "compare learners over models and seeds, with checkpoints"),
    "fit": (fit, "from an auction log and a conversion log to a bid table"),
    "power": (power, "how many users, and what share held out, would show a model's effect"),
}


def _parser() -> argparse.ArgumentParser:
    parser = argparse.ArgumentParser(
        prog="ib-jax",
        description="Simulate, estimate, plan and learn incrementality bidding.",
        epilog="Start with 'ib-jax demo'. Each command has its own --help.",
        allow_abbrev=False,
    )
    parser.add_argument(
        "--version", action="version", version=f"ib-jax {metadata.version('ib-jax')}"
    )
    commands = parser.add_subparsers(dest="command", metavar="COMMAND", required=True)
    for name, (module, purpose) in _COMMANDS.items():
        # No abbreviations: a flag added later would make a script's short form ambiguous.
        command = commands.add_parser(
            name,
            help=purpose,
            description=f"{purpose[0].upper()}{purpose[1:]}.",
            allow_abbrev=False,
        )
        module.add_arguments(command)
        command.add_argument(
            "--json", action="store_true", help="print one JSON object instead of the summary"
        )
    return parser


def _plain_lines(text: str) -> str:
    """A name from a file must not drive the terminal."""
    return "\n".join(map(printable, text.split("\n")))


def main(arguments: Sequence[str] | None = None) -> int:
    """Run a command. The status is 0 on success and 2 on bad input."""
    args = _parser().parse_args(arguments)
    try:
        runtime.configure()
        with runtime.native_output_to_stderr():
            document, summary = _COMMANDS[args.command][0].run(args)
    except (ValueError, OSError, ImportError) as error:
        named = isinstance(error, OSError) and error.filename is not None
        message = f"{error.filename}: {error.strerror}." if named else error  # type: ignore[union-attr]
        print(f"ib-jax: error: {_plain_lines(str(message))}", file=sys.stderr)
        return 2
    except KeyboardInterrupt:
        print("ib-jax: interrupted.", file=sys.stderr)
        return 130
    try:
        print(
            json.dumps(document, allow_nan=False) if args.json else _plain_lines(summary),
            flush=True,
        )
    except BrokenPipeError:
        # The reader, such as `head`, has left. Python would complain again when it exits.
        os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
    return 0

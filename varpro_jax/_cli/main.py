"""Parsing the command line."""

import argparse
import sys
from collections.abc import Sequence

from varpro_jax._cli import separable
from varpro_jax._cli.machine import CommandError, add_machine_options, use_machine


def _seed(text: str) -> int:
    if not text.isdecimal():
        raise argparse.ArgumentTypeError(f"must be a whole number, 0 or more, got {text!r}")
    return int(text)


def main(arguments: Sequence[str] | None = None) -> int:
    parser = argparse.ArgumentParser(
        prog="varpro-jax", description="Experiments with variable projection."
    )
    commands = parser.add_subparsers(required=True, metavar="COMMAND")
    command = commands.add_parser(
        "separable", help=separable.__doc__, description=separable.__doc__
    )
    command.set_defaults(run=separable.run)
    command.add_argument("--seed", type=_seed, default=0, help="of the noise (default: 0)")
    add_machine_options(command)
    options = parser.parse_args(arguments)
    try:
        options.run(options, use_machine(options))
    except CommandError as error:
        print(f"varpro-jax: error: {error}", file=sys.stderr)
        return 1
    return 0

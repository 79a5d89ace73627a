"""Parsing the command line."""

import argparse
import math
import os
import sys
from collections.abc import Callable, Sequence
from pathlib import Path
from types import ModuleType

from varpro_jax._cli import design, fwi_source, fwi_variance, separable, tomography
from varpro_jax._cli.machine import (
    CommandError,
    add_machine_options,
    use_disk_cache,
    use_machine,
    use_quick_compiler,
)


def _whole(least: int) -> Callable[[str], int]:
    def convert(text: str) -> int:
        if not text.isdecimal() or int(text) < least:
            raise argparse.ArgumentTypeError(
                f"must be a whole number, {least} or more, got {text!r}"
            )
        return int(text)

    return convert


def _positive(text: str) -> float:
    try:
        if 0 < float(text) < math.inf:
            return float(text)
    except ValueError:
        pass
    raise argparse.ArgumentTypeError(f"must be a positive number, got {text!r}")


def _parser() -> argparse.ArgumentParser:
    parser = argparse.ArgumentParser(
        prog="varpro-jax", description="Experiments with variable projection."
    )
    commands = parser.add_subparsers(required=True, metavar="COMMAND")

    def command(name: str, module: ModuleType, saves: bool = True) -> Callable[..., object]:
        own = commands.add_parser(name, help=module.__doc__, description=module.__doc__)
        own.set_defaults(run=module.run)
        own.add_argument("--seed", type=_whole(0), default=0, help="of the data (default: 0)")
        add_machine_options(own)
        if saves:
            own.add_argument("--out", type=Path, metavar="DIR", help=f"default: results/{name}")
        return own.add_argument

    command("separable", separable, saves=False)
    add = command("tomography", tomography)
    add("--picks", type=Path, metavar="FILE", help="invert this table of sx, sz, rx, rz and time")
    add("--columns", metavar="ROLE=NAME,...", help="the picks' headings, as in sx=East,time=T1")
    add("--decimal", choices=["point", "comma"], help="the picks' decimal mark, if it is unclear")
    add("--spacing", type=_positive, help="of the picks' grid (default: 1/50 of its longer side)")
    add("--smoothing", type=tomography.smoothing, help="relative to the default of 1, or auto")
    for name, module, steps in (
        ("fwi-variance", fwi_variance, "(default: 50)"),
        ("fwi-source", fwi_source, "in each stage (default: 25)"),
    ):
        add = command(name, module)
        add("--size", choices=["small", "half", "paper"], default="small", help="default: small")
        add("--velocity", type=Path, metavar="FILE", help=".npy or .npz, (nz, nx) in m/s")
        add("--window", metavar="ROWS,COLUMNS", help="a part of the model, as in 0:201,400:701")
        add("--spacing", type=_positive, help="of the model in m (default: the file's, or 10)")
        add("--steps", type=_whole(1), help=f"of L-BFGS {steps}")
        add("--resume", action="store_true", help="continue from the checkpoint in --out")
    add = command("design", design)
    add("--sources", type=_whole(1), default=4, help="how many to choose (default: 4)")
    add("--norm", type=int, choices=[1, 2], default=1, help="of the weights' cost (default: 1)")
    return parser


def main(arguments: Sequence[str] | None = None) -> int:
    options = _parser().parse_args(arguments)
    # JAX calls LAPACK for small matrices only, between which its other threads would spin.
    os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")
    try:
        if getattr(options, "columns", None) and options.picks is None:
            raise CommandError("--columns goes with --picks.")
        use_quick_compiler()
        use_disk_cache()
        options.run(options, use_machine(options))
    except (CommandError, OSError) as error:
        print(f"varpro-jax: error: {error}", file=sys.stderr)
        return 1
    except KeyboardInterrupt:
        more = " Continue with --resume." if "resume" in options else ""
        print(f"\nvarpro-jax: interrupted.{more}", file=sys.stderr)
        return 130
    return 0

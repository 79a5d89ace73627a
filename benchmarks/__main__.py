"""Run benchmarks by name, or all of them, each in a process of its own."""

import argparse
import importlib.metadata
import json
import os
import platform
import re
import sys
from pathlib import Path
from typing import Any

from benchmarks.measure import in_new_process
from benchmarks.suite import BENCHMARKS, run
from varpro_jax._cli.machine import CommandError, add_machine_options, use_machine

_PACKAGES = (
    "varpro-jax",
    "jax",
    "numpy",
    "scipy",
    "jaxopt",
    "optimistix",
    "lmfit",
    "nlsq",
    "odrpack",
)


def _processor() -> str:
    details = Path("/proc/cpuinfo")
    named = details.exists() and re.search(r"model name\s*: (.*)", details.read_text())
    return named[1] if named else platform.processor() or platform.machine()


def _versions() -> dict[str, str]:
    installed = {
        d.name.lower().replace("_", "-"): d.version for d in importlib.metadata.distributions()
    }
    return {"python": platform.python_version()} | {
        p: installed[p] for p in _PACKAGES if p in installed
    }


def main() -> None:
    parser = argparse.ArgumentParser(prog="python -m benchmarks", description=__doc__)
    parser.add_argument("names", nargs="*", metavar="NAME", help=", ".join(BENCHMARKS))
    parser.add_argument("--json", type=Path, metavar="FILE", help="also save the results here")
    add_machine_options(parser)
    options = parser.parse_args()
    if unknown := set(options.names) - set(BENCHMARKS):
        parser.error(f"no benchmark {', '.join(unknown)}; choose from {', '.join(BENCHMARKS)}")
    if options.json and not options.json.parent.is_dir():
        parser.error(f"there is no folder {options.json.parent}")
    os.environ.setdefault("XLA_PYTHON_CLIENT_PREALLOCATE", "false")  # processes share the GPU
    try:
        device = use_machine(options)
    except CommandError as error:
        parser.exit(1, f"error: {error}\n")
    hardware = f"{_processor()}, {os.cpu_count()} cores, device {device.device_kind}"
    results: dict[str, Any] = {}
    record = {"format_version": 1, "hardware": hardware, "precision": int(options.precision)}
    record |= {"versions": _versions(), "benchmarks": results}
    print(f"{hardware}, float{options.precision}")
    print(", ".join(map(" ".join, _versions().items())), end="\n\n", flush=True)
    for name in options.names or BENCHMARKS:
        results[name] = in_new_process(run, name)
        if options.json:
            options.json.write_text(json.dumps(record, indent=2, ensure_ascii=False), "utf-8")
    sys.exit(any("failure" in result for result in results.values()))


if __name__ == "__main__":
    main()

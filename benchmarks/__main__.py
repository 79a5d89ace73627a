"""Run benchmarks by name, or all of them."""

import argparse
import os
import platform

import jax
import scipy

from benchmarks import circle, deblur, nist, robust, spectra
from benchmarks.datasets import DATA

BENCHMARKS = {
    "streak": spectra.against_scipy,
    "columns": spectra.with_more_columns,
    "student-t": robust.student_t,
    "deblur": deblur.against_lsmr,
    "circle": circle.against_odrpack,
    "rows": circle.with_more_rows,
    "nist": nist.digits,
}
NEED_DATA = {"streak", "columns", "nist"}


def main() -> None:
    parser = argparse.ArgumentParser(prog="python -m benchmarks", description=__doc__)
    parser.add_argument("names", nargs="*", metavar="NAME", help=", ".join(BENCHMARKS))
    names = parser.parse_args().names or list(BENCHMARKS)
    if unknown := set(names) - set(BENCHMARKS):
        parser.error(f"no benchmark {', '.join(unknown)}; choose from {', '.join(BENCHMARKS)}")
    jax.config.update("jax_enable_x64", True)
    print(
        f"{jax.devices()[0].device_kind}, {os.cpu_count()} cores, float64, Python "
        f"{platform.python_version()}, JAX {jax.__version__}, SciPy {scipy.__version__}\n"
    )
    for name in names:
        print(f"{name}: {BENCHMARKS[name].__doc__}\n", flush=True)
        if name in NEED_DATA and not DATA.is_dir():
            print(f"Skipped: no data in {DATA}. Set VARPRO_JAX_DATA to their folder.\n")
        else:
            BENCHMARKS[name]()


if __name__ == "__main__":
    main()

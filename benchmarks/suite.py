"""The benchmarks by name."""

from typing import Any

from benchmarks import (
    absorption,
    agreement,
    baseline,
    batches,
    beside_nlsq,
    circle,
    compiling,
    deblur,
    first_answer,
    helmholtz,
    local,
    nist,
    random_effects,
    robust,
    search,
    serial,
    small_fits,
    sparse_shapes,
    spectra,
    streaming,
)
from benchmarks.datasets import DATA
from benchmarks.measure import RECORD, peak_memory, skip

BENCHMARKS = {
    "many": small_fits.many,
    "batches": batches.against_plain,
    "batches-first": batches.first_calls,
    "spots": batches.spots,
    "million": small_fits.million,
    "streaming": streaming.streaming,
    "single": small_fits.single,
    "first-call": small_fits.first_call,
    "first-answer": first_answer.first_answer,
    "compiling": compiling.against_optimistix,
    "eager": small_fits.eager,
    "loop": first_answer.loop,
    "nlsq-small": beside_nlsq.small,
    "nlsq-large": beside_nlsq.large,
    "nlsq-first": beside_nlsq.first_calls,
    "streak": spectra.against_peers,
    "columns": spectra.with_more_columns,
    "absorption": absorption.against_peers,
    "baseline": baseline.first_calls,
    "peaks": sparse_shapes.many_peaks,
    "kinetics": sparse_shapes.dispersed_kinetics,
    "serial": serial.million,
    "serial-trend": serial.trend,
    "student-t": robust.student_t,
    "deblur": deblur.against_lsmr,
    "circle": circle.against_odrpack,
    "rows": circle.with_more_rows,
    "helmholtz": helmholtz.against_superlu,
    "local": local.against_peers,
    "local-many": local.with_more_curves,
    "random": random_effects.against_nlme,
    "random-many": random_effects.with_more_subjects,
    "random-first": random_effects.first_answer,
    "nist": nist.digits,
    "nist-numpy": nist.in_numpy,
    "agreement": agreement.against_scipy,
    "search": search.no_start,
    "search-sample": search.sample,
}
_NEED_DATA = {
    "random-first",
    "streak",
    "columns",
    "absorption",
    "baseline",
    "nist",
    "nist-numpy",
    "search",
    "search-sample",
}


def run(name: str) -> dict[str, Any]:
    print(f"{name}: {BENCHMARKS[name].__doc__}\n", flush=True)
    record: dict[str, Any] = dict(RECORD)
    try:
        if name in _NEED_DATA and not DATA.is_dir():
            skip(name, f"no data in {DATA}. Set VARPRO_JAX_DATA to their folder.")
        else:
            BENCHMARKS[name]()
    except SystemExit as failure:
        record["failure"] = str(failure)
        print(f"Failed: {failure}")
    print(f"Peak memory, with the peers: {peak_memory() / 1e9:.2f} GB\n", flush=True)
    return record | {"peak_memory_bytes": peak_memory()}

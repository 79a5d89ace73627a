"""Print pyglotaran's version, then the RSS of a fit of streak_psi for each line of input."""

import sys
from pathlib import Path

import glotaran
import numpy as np
import xarray
from glotaran.io import load_model
from glotaran.optimization.optimize import optimize
from glotaran.parameter import Parameters
from glotaran.project import Scheme

MODEL = """
megacomplex:
  decays: {type: decay-parallel, compartments: [a, b, c, d], rates: [p.a, p.b, p.c, p.d]}
irf:
  pulse: {type: gaussian, center: p.centre, width: p.width, backsweep: true, backsweep_period: p.T}
dataset:
  streak: {megacomplex: [decays], irf: pulse}
"""
START = {"a": 0.2, "b": 0.07, "c": 0.02, "d": 0.00016, "centre": -83.0, "width": 1.5}


def main() -> None:
    file = np.load(Path(sys.argv[1]) / "streak_psi.npz")
    axes = [("time", file["time"].astype(float)), ("spectral", file["wavelength"].astype(float))]
    data = xarray.DataArray(file["data"].astype(float), axes).to_dataset(name="data")
    model = load_model(MODEL, format_name="yml_str")
    start = Parameters.from_dict(
        {"p": [*map(list, START.items()), ["T", 13200.0, {"vary": False}]]}
    )
    print(glotaran.__version__, flush=True)
    for _ in sys.stdin:
        scheme = Scheme(model, start, {"streak": data}, add_svd=False)
        print(optimize(scheme, verbose=False).chi_square, flush=True)


if __name__ == "__main__":
    main()

"""NIST's 27 nonlinear regression problems, with their linear parameters marked."""

import itertools
import re
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from numpy import pi

import varpro_jax as vp
from benchmarks.datasets import DATA


def _in_either(name: str) -> Callable[[Any], Any]:
    """NumPy's function for its arrays, and JAX's for others."""
    in_numpy, in_jax = getattr(np, name), getattr(jnp, name)
    return lambda values: in_numpy(values) if isinstance(values, np.ndarray) else in_jax(values)


arctan, cos, exp, sin = map(_in_either, ("arctan", "cos", "exp", "sin"))


class Formula(NamedTuple):
    function: Callable[[Any, Any], Any]  # of all the parameters b and the predictor
    linear: tuple[int, ...]
    terms: tuple[tuple[int, ...], ...] = ()  # parameters of terms that may swap places
    even: tuple[int, ...] = ()  # parameters that enter only squared


def _chwirut(b: Any, x: Any) -> Any:
    return exp(-b[0] * x) / (b[1] + b[2] * x)


def _rise(b: Any, x: Any) -> Any:
    return b[0] * (1 - exp(-b[1] * x))


def _gauss(b: Any, x: Any) -> Any:
    peaks = b[2] * exp(-(((x - b[3]) / b[4]) ** 2)) + b[5] * exp(-(((x - b[6]) / b[7]) ** 2))
    return b[0] * exp(-b[1] * x) + peaks


def _lanczos(b: Any, x: Any) -> Any:
    return b[0] * exp(-b[1] * x) + b[2] * exp(-b[3] * x) + b[4] * exp(-b[5] * x)


def _cubics(b: Any, x: Any) -> Any:
    return (b[0] + b[1] * x + b[2] * x**2 + b[3] * x**3) / (
        1 + b[4] * x + b[5] * x**2 + b[6] * x**3
    )


def _enso(b: Any, x: Any) -> Any:
    cycles = ((12, b[1], b[2]), (b[3], b[4], b[5]), (b[6], b[7], b[8]))
    return b[0] + sum(c * cos(2 * pi * x / T) + s * sin(2 * pi * x / T) for T, c, s in cycles)


_GAUSS = Formula(_gauss, (0, 2, 5), ((2, 3, 4), (5, 6, 7)), (4, 7))
_LANCZOS = Formula(_lanczos, (0, 2, 4), ((0, 1), (2, 3), (4, 5)))

FORMULAS = {
    "Bennett5": Formula(lambda b, x: b[0] * (b[1] + x) ** (-1 / b[2]), (0,)),
    "BoxBOD": Formula(_rise, (0,)),
    "Chwirut1": Formula(_chwirut, ()),
    "Chwirut2": Formula(_chwirut, ()),
    "DanWood": Formula(lambda b, x: b[0] * x ** b[1], (0,)),
    "ENSO": Formula(_enso, (0, 1, 2, 4, 5, 7, 8), ((3, 4, 5), (6, 7, 8))),
    "Eckerle4": Formula(lambda b, x: b[0] / b[1] * exp(-0.5 * ((x - b[2]) / b[1]) ** 2), (0,)),
    "Gauss1": _GAUSS,
    "Gauss2": _GAUSS,
    "Gauss3": _GAUSS,
    "Hahn1": Formula(_cubics, (0, 1, 2, 3)),
    "Kirby2": Formula(
        lambda b, x: (b[0] + b[1] * x + b[2] * x**2) / (1 + b[3] * x + b[4] * x**2), (0, 1, 2)
    ),
    "Lanczos1": _LANCZOS,
    "Lanczos2": _LANCZOS,
    "Lanczos3": _LANCZOS,
    "MGH09": Formula(lambda b, x: b[0] * (x**2 + x * b[1]) / (x**2 + x * b[2] + b[3]), (0,)),
    "MGH10": Formula(lambda b, x: b[0] * exp(b[1] / (x + b[2])), (0,)),
    "MGH17": Formula(
        lambda b, x: b[0] + b[1] * exp(-x * b[3]) + b[2] * exp(-x * b[4]),
        (0, 1, 2),
        ((1, 3), (2, 4)),
    ),
    "Misra1a": Formula(_rise, (0,)),
    "Misra1b": Formula(lambda b, x: b[0] * (1 - (1 + b[1] * x / 2) ** -2), (0,)),
    "Misra1c": Formula(lambda b, x: b[0] * (1 - (1 + 2 * b[1] * x) ** -0.5), (0,)),
    "Misra1d": Formula(lambda b, x: b[0] * b[1] * x / (1 + b[1] * x), (0,)),
    "Nelson": Formula(lambda b, x: b[0] - b[1] * x[0] * exp(-b[2] * x[1]), (0, 1)),
    "Rat42": Formula(lambda b, x: b[0] / (1 + exp(b[1] - b[2] * x)), (0,)),
    "Rat43": Formula(lambda b, x: b[0] / (1 + exp(b[1] - b[2] * x)) ** (1 / b[3]), (0,)),
    "Roszman1": Formula(lambda b, x: b[0] - b[1] * x - arctan(b[2] / (x - b[3])) / pi, (0, 1)),
    "Thurber": Formula(_cubics, (0, 1, 2, 3)),
}


class NistProblem:
    def __init__(self, name: str) -> None:
        lines = (DATA / "nist_strd" / f"{name}.dat").read_text().splitlines()
        rows = [line.split("=")[1].split() for line in lines if re.match(r"\s*b\d+\s*=", line)]
        *self.starts, self.certified, self.certified_sd = np.array(rows, float).T
        data = np.loadtxt(lines[60:]).T
        self.y = np.log(data[0]) if name == "Nelson" else data[0]
        self.x: np.ndarray = data[1:] if name == "Nelson" else data[1]
        self.formula = FORMULAS[name]
        self.linear = list(self.formula.linear)
        self.nonlinear = [i for i in range(len(rows)) if i not in self.linear]
        offset = self._offset if name == "Roszman1" else None
        self.model = vp.Separable(self._basis, offset) if self.linear else self.formula.function

    def joined(self, nonlinear: Any, linear: Any) -> Any:
        """All the parameters, in NIST's order."""
        parts = [nonlinear] + ([] if linear is None else [linear])
        return jnp.concatenate(parts)[np.argsort(self.nonlinear + self.linear)]

    def spread(self, x: Any, *parameters: Any) -> Any:
        """The formula as `curve_fit` takes it."""
        return self.formula.function(parameters, x)

    def in_numpy(self, x: Any, *parameters: Any) -> Any:
        """The same as a black box, which JAX cannot trace."""
        return self.formula.function(parameters, np.asarray(x))

    def _offset(self, nonlinear: Any, x: Any) -> Any:
        return self.formula.function(self.joined(nonlinear, jnp.zeros(len(self.linear))), x)

    def _basis(self, nonlinear: Any, x: Any) -> Any:
        def prediction(linear: Any) -> Any:
            return self.formula.function(self.joined(nonlinear, linear), x)

        return jax.jacfwd(prediction)(jnp.zeros(len(self.linear)))

    def fit(self, start: int, **options: Any) -> vp.Fit:
        return vp.fit(self.model, self.starts[start][self.nonlinear], self.y, self.x, **options)

    def order(self, found: np.ndarray) -> np.ndarray:
        """The relabelling of terms that brings parameters nearest to the certified ones."""
        orders = []
        for terms in itertools.permutations(self.formula.terms):
            order = np.arange(len(found))
            order[list(itertools.chain(*self.formula.terms))] = list(itertools.chain(*terms))
            orders.append(order)
        return min(
            orders, key=lambda order: np.max(np.abs(np.abs(found[order] / self.certified) - 1))
        )

    def digits(self, found: Any) -> float:
        """Correct digits of the worst parameter, up to the 11 that are certified."""
        found = np.array(found)
        found[list(self.formula.even)] = np.abs(found[list(self.formula.even)])
        error = np.max(np.abs(found[self.order(found)] / self.certified - 1))
        return float(np.clip(-np.log10(max(error, 1e-11)), 0, 11)) if np.isfinite(error) else 0.0

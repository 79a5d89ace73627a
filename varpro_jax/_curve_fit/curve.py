"""One call of `curve_fit` as a call of `fit`, and its answer in the order of f's parameters."""

import contextlib
import dataclasses
import re
import warnings
from collections.abc import Iterator
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np

from varpro_jax._curve_fit.arguments import restricts
from varpro_jax._curve_fit.formula import Formula, Function, ProbedFormula, TracedFormula
from varpro_jax._fit.fit import Outcome, fit_inputs
from varpro_jax._forward.traced import probe_point
from varpro_jax._jax.checked import (
    faithful_args,
    is_real_in_all_but_type,
    real_values,
    verbatim_args,
)
from varpro_jax._jax.inputs import as_args, is_traced, real_dtype
from varpro_jax._jax.namespace import map_rows, on_host, xp
from varpro_jax._jax.program import instead_of_tracing
from varpro_jax._jax.running import is_tracing, run
from varpro_jax._linalg.dense import positive_or
from varpro_jax._noise.base import Noise
from varpro_jax._noise.losses import Loss
from varpro_jax._optimize.constraints import Bounds, Box
from varpro_jax._optimize.solvers.damped import LevenbergMarquardt
from varpro_jax._optimize.status import ConvergenceWarning, Status, raise_for_cause
from varpro_jax._problem.estimate import Inputs
from varpro_jax._problem.objective import FitObjective
from varpro_jax._search.candidates import plausible_points
from varpro_jax._search.doubt import is_doubtful
from varpro_jax._uncertainty.posterior import Fitted, Posterior

# A first fit that takes more steps is probably lost. The search continues it.
_FIRST_STEPS = 400


class Answer(NamedTuple):
    """Of NumPy's arrays, or of tracers."""

    parameters: Any  # at the best point, even after a failure
    covariance: Any
    residual: Any  # (f − ydata) / sigma
    jacobian: Any  # of that, if it was asked for
    status: Any
    steps: Any
    runaway: Any  # for each parameter, the sign of the infinity that it runs to, or zero
    is_from_start: Any  # false if a search found a better minimum


@dataclasses.dataclass(frozen=True)
class Curve:
    """The arguments, read and checked."""

    function: Function
    names: list[str]  # of the parameters
    xdata: Any  # a table is still the user's own
    ydata: Any
    start: Any
    sigma: Any  # deviations, or None
    noise: Noise | None
    is_absolute: bool
    max_steps: int | None
    with_jacobian: bool

    def answer(self, search: bool | None) -> Answer:
        """`search=None` searches if the fit from the start is doubtful."""
        if search is False or is_tracing():
            return self._fit(bool(search))
        try:
            first = dataclasses.replace(self, max_steps=self.max_steps or _FIRST_STEPS)._fit(False)
        except (ArithmeticError, ValueError) as refusal:  # as where f is NaN at the start
            try:
                return self._fit(True)
            except Exception as error:
                raise refusal from error
        if not (search or self._is_doubtful(first)):
            return first
        found = self._fit(True, first.parameters)
        if first.status != Status.CONVERGED.value:
            return found
        if found.status != Status.CONVERGED.value:
            warnings.warn(
                "A search found a much better fit than this one, but no minimum there. The model "
                "may have more parameters than the data determine.",
                ConvergenceWarning,
                stacklevel=3,
            )
            return first
        return first if found.is_from_start else found

    def _is_doubtful(self, found: Answer) -> bool:
        if found.status != Status.CONVERGED.value:
            return True
        if found.residual.size != self.ydata.size:  # one number stood for all the data
            return False
        is_determined = bool(np.isfinite(found.covariance).all())
        with on_host():
            data = self.ydata.ravel(), self._weights(self.ydata.size), as_args(self.xdata)
            return is_doubtful(found.residual, *data, len(self.names), is_determined)

    def _fit(self, search: bool, reached: Any = None) -> Answer:
        formula, xdata = self._formula(search)
        if formula.is_complex and self._is_real(xdata):
            real = dataclasses.replace(self, function=self.function._replace(is_real=True))
            return real._fit(search, reached)
        found = self._fit_formula(formula, xdata, search, reached)
        # A trace was checked at the start, which says little of where a search has gone. Probes
        # say little of any other point.
        if is_tracing() or not (search or formula.is_guessed):
            return found
        with on_host():
            if formula.holds_at(found.parameters, self.xdata):
                return found
            xdata = verbatim_args(self.xdata)
            plain = ProbedFormula.of(self.function, xdata, [found.parameters], None)
        return self._fit_formula(plain, xdata, search, reached)

    def _beside_start(self) -> list[np.ndarray]:
        bounds = self.function.bounds
        with on_host():
            return list(map(np.asarray, probe_point(np.clip(self.start, *bounds), Bounds(*bounds))))

    def _is_real(self, xdata: Any) -> bool:
        """Whether real data meet a function that is complex only in type, as `lambertw` is."""
        if is_tracing() or np.iscomplexobj(self.ydata):
            return False
        values = real_values(self.function.in_jax, xdata, self._beside_start())
        return values is not None and is_real_in_all_but_type(values)

    def _formula(self, search: bool) -> tuple[Formula, Any]:
        """f as a model, and xdata in the form that it takes."""
        function, bounds, xdata = self.function, self.function.bounds, as_args(self.xdata)
        if is_tracing():
            zeros = [jnp.zeros((), real_dtype(self.start, self.ydata))] * len(self.names)
            return TracedFormula.of(function, xdata, zeros), xdata
        start, point = np.clip(self.start, *bounds), self._beside_start()
        with on_host():
            xdata = faithful_args(lambda xdata: function.in_jax(xdata, point), self.xdata, xdata)
            try:
                return TracedFormula.of(function, xdata, point), xdata
            except Exception as error:
                points, xdata = [start], verbatim_args(self.xdata)
                if search:
                    points = plausible_points(as_args(self.xdata), self.ydata, start, bounds)
                with instead_of_tracing(error):
                    size = np.abs(self.ydata).max()
                    return ProbedFormula.of(function, xdata, points, size), xdata

    def _weights(self, size: int) -> Any:
        """Zero where sigma is infinite, which deletes the point."""
        if self.sigma is None:
            return None
        space = jnp if is_traced(self.sigma) else np
        return space.broadcast_to(1 / self.sigma.ravel(), size)

    def _fit_formula(self, formula: Formula, xdata: Any, search: bool, reached: Any) -> Answer:
        nonlinear = np.flatnonzero(~np.array(formula.is_linear))
        order = np.argsort(np.argsort(formula.is_linear, kind="stable"))  # of f's, in (x, coef)
        space = jnp if is_traced(self.ydata) else np
        y = space.broadcast_to(self.ydata.ravel(), formula.size)
        weights = self._weights(formula.size)
        sizes = None if weights is None else abs(weights)  # as in SciPy, sigma may be negative
        lower, upper = self.function.bounds
        inputs = Inputs(
            FitObjective(formula, y, xdata, self.noise, sizes, None, "raise"),
            self.start[nonlinear],
            Box(lower[nonlinear], upper[nonlinear]) if restricts(lower, upper, nonlinear) else None,
            LevenbergMarquardt(max_steps=self.max_steps) if self.max_steps else None,
        )
        with _naming([self.names[i] for i in np.argsort(order)], len(nonlinear)):
            reached = None if reached is None else reached[nonlinear]
            outcome = fit_inputs(inputs, search, reached, on_device=False)
            found, source = outcome.estimates, outcome.built.source
            if not is_traced(found.status) and found.status != Status.CONVERGED.value:
                raise_for_cause(source, outcome.diagnose)
        return self._in_order(outcome, order, weights)

    def _in_order(self, outcome: Outcome, order: np.ndarray, weights: Any) -> Answer:
        found = outcome.estimates
        fitted = Fitted(outcome.built.source, found.x, found.solved, found.status)
        loss = None if self.is_absolute else self.noise
        scale = loss.scale if isinstance(loss, Loss) else None
        covariance, rows = run(_errors, fitted, scale, self.with_jacobian, on_device=False)
        space = jnp if is_tracing() else np
        coef = found.x[:0] if found.coef is None else found.coef.real

        def weighted(values: Any) -> Any:
            return values if weights is None else space.where(weights == 0, 0, values) * weights

        return Answer(
            parameters=space.concatenate([found.x, coef])[order],
            covariance=covariance[order][:, order],
            residual=weighted(-found.residual),
            jacobian=None if rows is None else weighted(rows[order]).T,
            status=found.status,
            steps=found.steps,
            runaway=space.concatenate([found.solved.runaway, np.zeros(len(coef), np.int8)])[order],
            is_from_start=outcome.record is None or outcome.record.is_from_start,
        )


def _errors(fitted: Fitted, loss_scale: Any, with_jacobian: bool) -> tuple[Any, Any]:
    """The covariance of (x, coef), and the prediction's derivative by each of them."""
    posterior = Posterior(fitted)
    problem, coef = posterior.problem, posterior.theta.coef
    covariance = posterior.covariance(bool(coef))
    if loss_scale is not None:  # SciPy scales by twice the loss, in place of χ²
        likelihood = problem.nuisance.likelihood
        squares = 2 * loss_scale**2 * likelihood.value(posterior.residual, posterior.theta.noise)
        spare = likelihood.count() - len(covariance)
        covariance = covariance * xp.where(spare > 0, squares / positive_or(spare, 1), np.inf)
    if not with_jacobian:
        return covariance, None
    features, changes = problem.features_and_jacobian(posterior.x)
    rows = map_rows(lambda change: problem.nuisance.linear.predict(change, coef)[0], changes)
    rows = rows / problem.coordinates.unit[:, None]
    return covariance, xp.concatenate([rows, features[0].basis.T]) if coef else rows


_OF_THE_START = re.compile(r"(?:model|basis|offset)\(x0, args\)(?:\[(\d+)[^]]*\])?")
_OF_A_PARAMETER = re.compile(r"(derivative by|bounds on) (x|coef)(?:\[(\d+)\])?")


@contextlib.contextmanager
def _naming(names: list[str], nonlinear: int) -> Iterator[None]:
    """Turn the words of `fit` in an error into those of `curve_fit`. `names` is for (x, coef)."""

    def of_the_start(match: re.Match[str]) -> str:
        return "f(xdata, *p0)" + (f"[{match[1]}]" if match[1] else "")

    def of_a_parameter(match: re.Match[str]) -> str:
        return f"{match[1]} {names[int(match[3] or 0) + nonlinear * (match[2] == 'coef')]}"

    try:
        yield
    except ValueError as error:
        message = _OF_A_PARAMETER.sub(of_a_parameter, _OF_THE_START.sub(of_the_start, str(error)))
        if message != str(error):
            error.args = (message.replace("another x0", "another p0"),)
        raise

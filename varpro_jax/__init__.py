"""Inverse problems and model fitting with nuisance parameters, by variable projection."""

from varpro_jax._curve_fit.interface import curve_fit
from varpro_jax._design import design
from varpro_jax._fit.fit import fit
from varpro_jax._fit.many import fit_many
from varpro_jax._fit.multistart import multistart
from varpro_jax._jax.memory import memory_limit
from varpro_jax._marginal import marginalize
from varpro_jax._models.calibrated import Calibrated
from varpro_jax._models.diagnostics import check_adjoint, check_gradient
from varpro_jax._models.external import external
from varpro_jax._models.penalty import Penalty
from varpro_jax._models.separable import Separable
from varpro_jax._models.separation import separate
from varpro_jax._noise.autoregressive import Autoregressive
from varpro_jax._noise.base import Noise
from varpro_jax._noise.correlated import Correlated
from varpro_jax._noise.gaussian import Gaussian
from varpro_jax._noise.laplace import Laplace
from varpro_jax._noise.poisson import Poisson
from varpro_jax._noise.student_t import StudentT
from varpro_jax._optimize.constraints import Box
from varpro_jax._optimize.minimize import Solution, iterate, minimize
from varpro_jax._optimize.sets import Ellipsoid, L1Ball, Projection, Simplex
from varpro_jax._optimize.solvers.damped import LevenbergMarquardt, Newton
from varpro_jax._optimize.solvers.from_jaxopt import (
    LBFGS,
    GaussNewton,
    GradientDescent,
    ProjectedGradient,
)
from varpro_jax._optimize.solvers.from_optax import Optax
from varpro_jax._optimize.solvers.gauss_newton_cg import GaussNewtonCG
from varpro_jax._optimize.solvers.projected_quasi_newton import ProjectedQuasiNewton
from varpro_jax._optimize.status import ConvergenceWarning, Status
from varpro_jax._optimize.subspace import Subspace
from varpro_jax._problem.groups.marks import Local, Random
from varpro_jax._problem.implicit import Implicit
from varpro_jax._problem.objective import objective
from varpro_jax._problem.prior import Prior
from varpro_jax._reduce import reduce
from varpro_jax._result.fit import Fit

__all__ = [
    "LBFGS",
    "Autoregressive",
    "Box",
    "Calibrated",
    "ConvergenceWarning",
    "Correlated",
    "Ellipsoid",
    "Fit",
    "GaussNewton",
    "GaussNewtonCG",
    "Gaussian",
    "GradientDescent",
    "Implicit",
    "L1Ball",
    "Laplace",
    "LevenbergMarquardt",
    "Local",
    "Newton",
    "Noise",
    "Optax",
    "Penalty",
    "Poisson",
    "Prior",
    "ProjectedGradient",
    "ProjectedQuasiNewton",
    "Projection",
    "Random",
    "Separable",
    "Simplex",
    "Solution",
    "Status",
    "StudentT",
    "Subspace",
    "check_adjoint",
    "check_gradient",
    "curve_fit",
    "design",
    "external",
    "fit",
    "fit_many",
    "iterate",
    "marginalize",
    "memory_limit",
    "minimize",
    "multistart",
    "objective",
    "reduce",
    "separate",
]

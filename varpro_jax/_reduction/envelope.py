"""Theorem 2.1 of Aravkin and van Leeuwen: the derivatives of a minimum over θ."""

import abc
from typing import Any, NamedTuple

import equinox as eqx
from jax import Array

from varpro_jax._linalg.inputs import PyTree
from varpro_jax._linalg.rules import lasting
from varpro_jax._linalg.staging import tangent_of
from varpro_jax._optimize.derivative import poison
from varpro_jax._optimize.problem import Problem


class Inner(NamedTuple):
    theta: PyTree
    ok: Array


class NestedProblem(Problem):
    """The reduced objective g̃(x) = g(x, θ̄(x)), where θ̄(x) minimises g(x, ·)."""

    @abc.abstractmethod
    def joint_value(self, x: Array, theta: PyTree) -> Array:
        """g(x, θ)."""

    @abc.abstractmethod
    def solve_inner(self, x: Array, warm: PyTree) -> Inner:
        """θ̄(x), by any means and without derivatives."""

    @abc.abstractmethod
    def follow(self, x: Array, inner: Inner) -> PyTree:
        """The same θ̄, as a differentiable function of x and the leaves."""

    @abc.abstractmethod
    def reported_theta(self, x: Array, inner: Inner) -> PyTree:
        """θ̄ as the user knows it, differentiable."""

    def reported_value(self, x: Array, inner: Inner) -> Array:
        return self.reduced_value(x, inner)

    def reduced_value(self, x: Array, inner: Inner) -> Array:
        value = envelope((self, x), inner)
        return value * poison(inner.ok, value)

    def value(self, x: Array, warm: PyTree) -> Array:
        return self.reduced_value(x, self.solve_inner(x, warm))

    def outcome(self, x: Array, warm: PyTree) -> tuple[Array, PyTree]:
        inner = self.solve_inner(x, warm)
        return self.reported_value(x, inner), self.reported_theta(x, inner)


@lasting(eqx.filter_custom_jvp)
def envelope(inputs: tuple[NestedProblem, Array], inner: Inner) -> Array:
    problem, x = inputs
    return problem.joint_value(x, inner.theta)


@envelope.def_jvp
def _envelope_jvp(primals: Any, tangents: Any) -> tuple[Array, Array]:
    # Equation 8: the first derivative holds θ̄ fixed, and costs no linear solve. Only higher ones
    # differentiate `follow`, and so gain the term ∇²ₓθ g ∇θ̄ of equation 9.
    (problem, x), inner = primals
    theta = problem.follow(x, inner)
    return tangent_of(lambda at: at[0].joint_value(at[1], theta), (problem, x), tangents[0])

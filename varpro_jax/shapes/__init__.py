"""Peaks, decays, kinetics and backgrounds, as plain functions that give the columns of a basis.

The samples lie along the last axis of `t`. The parameters broadcast against each other, and their
last axis counts the columns. Any earlier axes, of `t` or of the parameters, come first.

| t      | parameters       | result    |                                 |
|--------|------------------|-----------|---------------------------------|
| (n,)   | numbers          | (n,)      | one curve                       |
| (n,)   | (p,)             | (n, p)    | a basis                         |
| (n,)   | (p,) and (s, 1)  | (s, n, p) | a basis for each of s responses |
| (s, n) | (p,)             | (s, n, p) | the same, on s different axes   |

The sign of a width is ignored, so a solver may step across zero.

>>> from varpro_jax import shapes
>>> t = jnp.linspace(0, 4, 30)
>>> shapes.decay(t, [1.0, 3.0], center=[[0.1], [0.2], [0.3]], sigma=0.05).shape
(3, 30, 2)
"""

from varpro_jax.shapes._backgrounds import bspline, chebyshev, difference_penalty
from varpro_jax.shapes._convolution import convolve
from varpro_jax.shapes._decays import decay, oscillation
from varpro_jax.shapes._kinetics import kinetics
from varpro_jax.shapes._peaks import gaussian, lorentzian, pseudo_voigt, step, voigt

__all__ = [
    "bspline",
    "chebyshev",
    "convolve",
    "decay",
    "difference_penalty",
    "gaussian",
    "kinetics",
    "lorentzian",
    "oscillation",
    "pseudo_voigt",
    "step",
    "voigt",
]

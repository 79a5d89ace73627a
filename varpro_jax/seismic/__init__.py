"""Seismic forward models in two dimensions. Arrays are (nz, nx) and positions are rows (x, z)."""

from varpro_jax.seismic._earth import folded_model, smooth
from varpro_jax.seismic._helmholtz import Helmholtz
from varpro_jax.seismic._rays import StraightRays, upsample
from varpro_jax.seismic._time_domain import ricker, shot_records

__all__ = [
    "Helmholtz",
    "StraightRays",
    "folded_model",
    "ricker",
    "shot_records",
    "smooth",
    "upsample",
]

"""The Helmholtz problem of `seismic.Helmholtz`, assembled by SciPy and solved by SuperLU."""

from typing import Any

import numpy as np
import scipy.sparse
import scipy.sparse.linalg

from varpro_jax.seismic._grid import footprints
from varpro_jax.seismic._stencil import BLUR, MARGIN, TUNINGS, TURN


def _along_one_axis(size: int, wavenumber: float) -> tuple[Any, Any]:
    """The stiffness and mass matrices, with no more padding than the absorbing layers need."""
    layers = 2 * TURN / (wavenumber * TUNINGS)
    lengths = np.r_[layers[::-1], np.ones(size - 1 + 2 * (MARGIN - len(layers))), layers]

    def assembled(own: np.ndarray, shared: np.ndarray) -> Any:
        return scipy.sparse.diags([shared[1:-1], own[:-1] + own[1:], shared[1:-1]], [-1, 0, 1])

    stiffness = assembled(1 / lengths, -1 / lengths)
    return stiffness, assembled(lengths / 4, lengths / 4) + stiffness / 6


def dissection_order(nodes: np.ndarray) -> np.ndarray:
    if nodes.size <= 16:
        return nodes.ravel()
    nodes = nodes if len(nodes) >= nodes.shape[1] else nodes.T
    cut = len(nodes) // 2
    return np.r_[dissection_order(nodes[:cut]), dissection_order(nodes[cut + 1 :]), nodes[cut]]


class SuperLU:
    """All that does not depend on the velocity is prepared once."""

    def __init__(
        self,
        reference: np.ndarray,
        spacing: float,
        sources: np.ndarray,
        receivers: np.ndarray,
        frequency: float,
        loss: float = 0.0,
        ordering: str = "dissection",
    ) -> None:
        self.per_node, self.loss = 2 * np.pi * frequency * spacing, loss
        edge = np.r_[reference[[0, -1]].ravel(), reference[:, [0, -1]].ravel()]
        wavenumber = self.per_node / np.exp(np.mean(np.log(edge)))
        (kz, mz), (kx, mx) = (_along_one_axis(size, wavenumber) for size in reference.shape)
        nodes = np.pad(np.arange(reference.size).reshape(reference.shape), MARGIN - 1, "edge")
        order = np.arange(nodes.size)
        self.ordering = "NATURAL" if ordering == "dissection" else ordering
        if ordering == "dissection":
            order = dissection_order(order.reshape(nodes.shape))
        self.nodes = nodes.ravel()[order]
        self.stiffness, self.mass = (
            matrix.tocsr()[order][:, order]
            for matrix in (
                scipy.sparse.kron(kz, mx) + scipy.sparse.kron(mz, kx),
                scipy.sparse.kron(mz, mx),
            )
        )

        def sampling(points: np.ndarray) -> Any:
            point, row, column, weight = footprints(points[:, ::-1] / spacing + MARGIN - 1, BLUR)
            entries = (weight, (row * nodes.shape[1] + column, point))
            return scipy.sparse.csr_array(entries, (nodes.size, len(points)))[order]

        self.sources = np.asfortranarray(sampling(sources).toarray(), complex)
        self.receivers = sampling(receivers)

    def _factors(self, velocity: np.ndarray) -> Any:
        squared = (self.per_node / velocity.ravel()[self.nodes]) ** 2 * (1 - 1j * self.loss)
        inertia = self.mass @ scipy.sparse.diags(squared)
        matrix = (self.stiffness - (inertia + inertia.T) / 2).tocsc()
        return scipy.sparse.linalg.splu(
            matrix, self.ordering, 0.001, options={"SymmetricMode": True}
        )

    def data(self, velocity: np.ndarray) -> np.ndarray:
        return (self.receivers.T @ self._factors(velocity).solve(self.sources)).T

    def misfit(self, velocity: np.ndarray, data: np.ndarray) -> tuple[float, np.ndarray]:
        """Half the sum of squares, and its gradient by the adjoint-state method."""
        factors = self._factors(velocity)
        fields = factors.solve(self.sources)
        residual = self.receivers.T @ fields - data.T
        adjoints = factors.solve(self.receivers @ residual.conj())
        overlap = np.einsum("ns,ns->n", adjoints, self.mass @ fields)
        overlap += np.einsum("ns,ns->n", fields, self.mass @ adjoints)
        summed = np.bincount(self.nodes, (overlap * (1 - 1j * self.loss)).real)
        gradient = -summed.reshape(velocity.shape) * self.per_node**2 / velocity**3
        return 0.5 * float(np.sum(np.abs(residual) ** 2)), gradient

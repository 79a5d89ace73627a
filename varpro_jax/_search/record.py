"""What a search leaves for the summary."""

from typing import Any, NamedTuple

import numpy as np
from jax import Array

from varpro_jax._jax.namespace import TRUE, integer
from varpro_jax._linalg.coordinates import Coordinates

_MOST_NAMED = 10


class Record(NamedTuple):
    tried: Any  # how many starts were followed downhill; zero if there was no search
    reached: Any  # how many of them came to the best minimum
    is_from_start: Any
    rival: Array  # another minimum that fits nearly as well, as a vector
    rival_gap: Any  # by how much its log-likelihood is lower; NaN if there is none

    @classmethod
    def of_none(cls, x: Array) -> "Record":
        return cls(integer(0), integer(0), TRUE, x, np.full((), np.nan, x.dtype))

    def lines(self, x: Any) -> list[str]:
        if not self.tried:
            return []
        origin = "The given start did" if self.is_from_start else "The given start did not"
        lines = [
            f"A search ran: {int(self.reached)} of {int(self.tried)} starts reached this minimum. "
            f"{origin}. A search is not a proof that none is lower."
        ]
        if not np.isnan(self.rival_gap):
            names, values = Coordinates.of(x, np.float32), np.asarray(self.rival)
            entries = [f"{names.name_of(i, 'x')} = {v:.5g}" for i, v in enumerate(values)]
            more = ", ..." if len(entries) > _MOST_NAMED else ""
            lines.append(
                "Another minimum fits nearly as well, with a log-likelihood lower by "
                f"{float(self.rival_gap):.2g}: {', '.join(entries[:_MOST_NAMED])}{more}."
            )
        return lines

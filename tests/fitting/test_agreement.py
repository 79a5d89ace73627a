import pytest

from benchmarks.agreement import FAULTS, KINDS, verdict
from benchmarks.agreement_limits import both_noisy


@pytest.mark.parametrize("seed", range(4 * len(KINDS)))
def test_a_seeded_fit_and_its_errors_agree_with_an_independent_computation(seed):
    if KINDS[seed % len(KINDS)] is both_noisy:
        pytest.importorskip("odrpack")
    assert verdict(seed) not in FAULTS

import pytest

from benchmarks.agreement import FAMILIES, FAULTS, verdict


@pytest.mark.parametrize("seed", range(4 * len(FAMILIES)))
def test_a_seeded_fit_is_at_a_minimum_where_scipy_finds_one(seed):
    assert verdict(seed) not in FAULTS

import jax.numpy as jnp
import numpy as np
import pytest

import varpro_jax as vp
from tests.common import close, noise

VIEWS, MODELS = np.array([[1.0, 0.0], [0.9, 0.0], [0.1, 0.1], [0.0, 0.5]]), noise(30, 2)


def viewed(x, _):
    return VIEWS @ x


@pytest.mark.long
def test_the_two_norm_weight_of_one_source_has_a_closed_form():
    # The expected error is 1 / (1 + 100 w²), so 1 + 100 w² = √(100 / cost).
    prior = vp.Prior(0.0, sigma=1.0)
    found = vp.design(
        lambda x, _: x[None], noise(400, 10), sigma=0.1, prior=prior, cost=1.0, norm=2
    )
    close(found.weights, [0.3], 0.03)


@pytest.mark.slow
def test_the_projected_form_prefers_the_least_informative_source():
    found = vp.design(viewed, MODELS, sigma=0.2, count=1, method="projected")
    assert found.chosen.tolist() == [2]
    close(jnp.sum(found.weights), 1)


@pytest.mark.parametrize("option", [{"norm": 3}, {"count": 5}, {"sigma": 0}, {"method": "greedy"}])
def test_bad_options(option):
    with pytest.raises(ValueError, match=r"norm|5 sources|sigma|method"):
        vp.design(viewed, MODELS, **{"sigma": 0.2} | option)

"""Rounds of drawing, varying and descending, which keep the best distinct minima as leaders.

Each round starts some candidates afresh, and improves them by drawing one or two entries again.
It starts as many from the leaders, with one or two entries changed so as to explain what a leader
leaves in its residual. All take a few steps downhill, and the most promising take more.
"""

from typing import Any, NamedTuple

import jax
import numpy as np
from jax import Array

from varpro_jax._jax.namespace import TRUE, integer, repeat, while_loop, xp
from varpro_jax._jax.trees import Node, static, take
from varpro_jax._linalg.dense import epsilon
from varpro_jax._search.candidates import POOL, Pool
from varpro_jax._search.descent import Candidates, descend
from varpro_jax._search.rough import RoughProblem, squares_of

LEADERS = 8
_CHAINS = 24  # of each kind in a round
_VARIANTS = 16  # of a fresh candidate in each sweep
_PERTURBATIONS = 32  # tried on a leader for each chain
_FIRST_STEPS, _MORE_STEPS = 5, 12
_KEPT = 12  # which take more steps
_MOST_ROUNDS = 12


def is_same_value(value: Any, other: Any, rough: RoughProblem) -> Array:
    slack = max(1e-6, 30 * epsilon(rough.rounding))
    return xp.abs(value - other) <= slack * xp.minimum(value, other) + rough.rounding


def joined(*sets: Candidates) -> Candidates:
    return jax.tree.map(lambda *parts: xp.concatenate(parts), *sets)


def best_distinct(points: Candidates, count: int, rough: RoughProblem) -> Candidates:
    """The lowest, with only one of those that have the same value."""
    value, order = points.value, xp.arange(len(points.value))
    is_same = is_same_value(value[:, None], value, rough)
    is_repeat = xp.any(is_same & (order < order[:, None]), axis=1)
    return take(points, xp.argsort(xp.where(is_repeat, np.inf, value), stable=True)[:count])


class Exploration(NamedTuple):
    leaders: Candidates
    ends: Array  # a row for each round: the values at which its descents ended, or NaN
    rounds: Any
    idle: Any  # rounds since the best value last fell


class Explorer(Node):
    rough: RoughProblem
    pool: Pool
    chains: int = static()

    @classmethod
    def of(cls, rough: RoughProblem, pool: Pool) -> "Explorer":
        """Large data get fewer chains."""
        return cls(rough, pool, _CHAINS if rough.entries <= 8192 else _CHAINS // 3)

    def _rows(self, turn: Any, *shape: int) -> Array:
        """Rows of the pool, which differ from turn to turn."""
        return (np.arange(np.prod(shape)).reshape(shape) + 997 * turn) % POOL

    def _changed(self, turn: Any, *shape: int) -> Array:
        """Which entries to draw again: one, and sometimes one or two more."""
        count, random = self.pool.values.shape[1], np.random.default_rng(2)
        first = np.arange(count) == np.arange(POOL)[:, None] % count
        changed = first | (random.random(first.shape) < 0.5 / count)
        return xp.asarray(changed)[self._rows(turn, *shape)]

    def _variants(self, x: Array, changed: Array, turn: Any, count: int) -> Array:
        """For each row, `count` with new values: fresh, or near an entry that it has."""
        random, shape = np.random.default_rng(3), (len(x), count, x.shape[1])
        kind, rows, here = random.random(shape), self._rows(turn, *shape[:2]), x[:, None]
        factor = np.exp(random.normal(size=shape) * random.choice([0.3, 1.5], shape))
        factor = factor.astype(x.dtype)
        other = x[np.arange(len(x))[:, None, None], random.integers(shape[2], size=shape)]
        origin = xp.where(random.random(shape) < 0.5, here, other)
        near = xp.where(kind < 0.8, origin * factor, origin + self.pool.lengths[rows])
        near = xp.where(kind > 0.97, -here, near)
        new = xp.where(kind < 0.6, self.pool.values[rows], near)
        return xp.clip(xp.where(changed, new, here), *self.rough.bounds)

    def _fresh(self, turn: Any) -> Array:
        chains, each = self.chains, np.arange(self.chains)

        def sweep(index: Any, state: tuple[Array, Array]) -> tuple[Array, Array]:
            (x, value), own = state, turn + 1 + index
            variants = self._variants(x, self._changed(own, chains, _VARIANTS), own, _VARIANTS)
            drawn = self.pool.values[self._rows(own, chains, _VARIANTS)]
            variants = xp.where(xp.isinf(value)[:, None, None], drawn, variants)
            values = self.rough.values(variants)
            best = each, xp.argmin(values, axis=1)
            is_better = values[best] < value
            return xp.where(is_better[:, None], variants[best], x), xp.minimum(values[best], value)

        x = self.pool.values[:chains]
        return repeat(min(1 + x.shape[1], 6), sweep, (x, xp.full(chains, np.inf, x.dtype)))[0]

    def _perturbed(self, leaders: Candidates, turn: Any) -> Array:
        """Variants of the leaders whose change points against the leader's residual.

        The lowest variant would be the one that is nearest to the leader, and so would lead back.
        """
        each = np.arange(self.chains)
        parents = (LEADERS * np.random.default_rng(4).random(self.chains) ** 3).astype(int)
        changed = self._changed(turn, self.chains, 1)
        variants = self._variants(leaders.x[parents], changed, turn, _PERTURBATIONS)
        left = self.rough.residuals(leaders.x)

        def promise(residuals: Array, parent: Array) -> Array:
            change = left[parent] - residuals
            gain = xp.sum(change * left[parent], axis=1) / xp.sqrt(squares_of(change))
            return xp.where(xp.isfinite(gain), gain, -np.inf)

        gains = self.rough.map(promise, variants, xp.asarray(np.repeat(parents, _PERTURBATIONS)))
        return variants[each, xp.argmax(gains, axis=1)]

    def _round(self, state: Exploration) -> Exploration:
        rough, leaders, turn = self.rough, state.leaders, 8 * state.rounds
        x = xp.concatenate([self._perturbed(leaders, turn), self._fresh(turn)])
        points = descend(rough, Candidates.at(x), _FIRST_STEPS)
        # One that is on its way back to a leader would take the place of something new.
        is_known = xp.any(is_same_value(points.value[:, None], leaders.value, rough), axis=1)
        hopeful = points._replace(value=xp.where(is_known, np.inf, points.value))
        kept = best_distinct(hopeful, _KEPT * self.chains // _CHAINS, rough)
        kept = kept._replace(is_settled=kept.is_settled & xp.isfinite(kept.value))
        kept = descend(rough, joined(leaders, kept), _MORE_STEPS)
        new = best_distinct(kept, LEADERS, rough)
        is_idle = ~(new.value[0] < (1 - 1e-4) * leaders.value[0] - rough.rounding)
        ends = xp.concatenate([xp.where(is_known, points.value, np.nan), kept.value[LEADERS:]])
        return Exploration(
            new,
            xp.where((np.arange(_MOST_ROUNDS) == state.rounds)[:, None], ends, state.ends),
            state.rounds + 1,
            xp.where(is_idle, state.idle + 1, 0),
        )

    def run(self, seeds: Array) -> Exploration:
        """From these first leaders, until the best has stood for some rounds."""
        width = 2 * self.chains + _KEPT * self.chains // _CHAINS
        ends = xp.full((_MOST_ROUNDS, width), np.nan, seeds.dtype)
        patience = min(1 + seeds.shape[1] // 2, 4)

        def proceed(state: Exploration) -> Array:
            is_exact = state.leaders.value[0] <= self.rough.rounding
            return (state.rounds < _MOST_ROUNDS) & (state.idle < patience) & ~is_exact

        first = Exploration(Candidates.at(seeds), ends, integer(0), integer(0))
        return while_loop(proceed, self._round, first)


def simplified(
    rough: RoughProblem, leaders: Candidates, start: Array, spacings: list[Array]
) -> Candidates:
    """The leaders, with the first in the simplest of the forms that fit as well.

    Evenly spaced data cannot tell a frequency from its aliases, nor any data a phase from one a
    turn away, or a width from its negative. The lowest is chosen, and then the start's signs.
    """
    count = start.size
    each, (first, second) = np.eye(count, dtype=bool), np.triu_indices(count, 1)
    pairs = (each[first] | each[second])[: 4 * count]
    periods = [2 * np.pi] + [turn / spacing for spacing in spacings for turn in (1, 2 * np.pi)]

    def folded(x: Array, period: Any) -> Array:
        return x - period * xp.round(x / period)

    def simplify(state: tuple[Candidates, Any, Any]) -> tuple[Candidates, Any, Any]:
        best, _, turn = state
        x = best.x[0]
        forms = [folded(x, period) for period in periods]
        forms += [1 / folded(1 / x, period) for period in periods[1:]]
        rows = [x[None], xp.where(pairs, -x, x), -x[None]]
        rows += [xp.where(each, form, x) for form in (-x, x + np.pi, x - np.pi, *forms)]
        trials = xp.concatenate(rows).astype(x.dtype)
        trials = xp.clip(xp.where(xp.isfinite(trials), trials, x), *rough.bounds)
        is_repeat = xp.all(trials == x, axis=1) & (np.arange(len(trials)) > 0)
        points = descend(rough, Candidates.at(trials)._replace(is_settled=is_repeat), _FIRST_STEPS)
        # Rounding a far alias changes its value, for better or for worse.
        rounding = 32 * epsilon(x) * xp.sqrt(best.value * squares_of(best.x * best.slopes))
        is_tied = points.value < best.value + rounding
        is_tied = is_tied | is_same_value(points.value, best.value, rough)
        # How much a relative change of each entry matters. It is larger for an alias.
        effects = xp.abs(points.x * points.slopes)
        largest = xp.where(is_tied & ~is_repeat, xp.max(effects, axis=1), np.inf)
        costs = xp.sum(effects**0.25 * xp.where(points.x * start < 0, 1.2, 1), axis=1)
        costs = xp.where(largest <= 1.1 * xp.min(largest), costs, np.inf)
        chosen = xp.argmax(costs <= 1.002 * xp.min(costs))
        return take(points, chosen[None]), chosen > 0, turn + 1

    state = take(leaders, slice(1)), TRUE, integer(0)
    best = while_loop(lambda state: state[1] & (state[2] < 2 * count), simplify, state)[0]
    return joined(best, take(leaders, slice(1, None)))

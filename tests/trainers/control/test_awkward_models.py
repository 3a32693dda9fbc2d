"""Models on which a learner may stop short without a word."""

import warnings

import numpy as np
import pytest
from scipy import stats

from torchsa.models import FunctionSimulator
from torchsa.trainers import train

pytestmark = [pytest.mark.slow, pytest.mark.usefixtures("no_pictures")]


def gamble(top):
    """Stake up to 2, or nothing, until the fortune is 0 or `top`."""

    def step(x, stake, rng):
        x = min(max(x + (stake if rng.random() < 0.45 else -stake), 0), top)
        return x, 1.0 * (x == top), x == 0 or x == top

    return FunctionSimulator(
        step, lambda rng: int(rng.integers(1, top)), num_actions=3, discount=1, maximize=True
    )


def chance_of_the_top(top, stakes):
    """From a uniform start, by the best of the `stakes` that each fortune is allowed."""
    values = np.eye(top + 1)[top]
    for _ in range(3000):
        for x, own in enumerate(stakes, 1):
            values[x] = max(
                0.45 * values[min(x + a, top)] + 0.55 * values[max(x - a, 0)] for a in own
            )
    return values[1:top].mean()


@pytest.mark.parametrize(("top", "share"), [(10, 0.99), (24, 0.9)])
def test_an_action_that_idles_for_free_is_not_taken_for_ever(top, share):
    """The best stakes depend on the fortune's parity, which is slow to learn on a long range."""
    stakes = train(gamble(top), iterations=60).act(list(range(1, top))).tolist()
    best = chance_of_the_top(top, [[0, 1, 2]] * (top - 1))
    assert chance_of_the_top(top, [[stake] for stake in stakes]) > share * best and 0 not in stakes


def spending():
    def step(wealth, asked, rng):
        spent = min(asked[0], wealth)
        return 1.05 * (wealth - spent), spent**0.5

    return FunctionSimulator(
        step, 10.0, action_size=1, action_bounds=(0, 50), discount=0.9, maximize=True
    )


def test_an_action_that_step_clips_is_learned_or_reported():
    with warnings.catch_warnings(record=True, action="always") as caught:
        value = train(spending(), iterations=60).value
    assert value > 0.95 * 8.179 or any("clips" in str(each.message) for each in caught)


def offers():
    def step(offer, takes, rng):
        return rng.binomial(20, 0.5), 1.0 * offer * takes, takes == 1

    return FunctionSimulator(
        step, lambda rng: rng.binomial(20, 0.5), num_actions=2, discount=0.995, maximize=True
    )


def test_a_rare_good_offer_is_waited_for():
    takes = train(offers()).act(list(range(21))).numpy()
    chances = stats.binom.pmf(range(21), 20, 0.5) * takes
    value = chances @ range(21) / (1 - 0.995 * (1 - chances.sum()))
    assert value == pytest.approx(13.393, rel=0.002)

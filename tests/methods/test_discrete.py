import io

import numpy as np
import pytest
import torch

from support import events
from torchsa import InputError
from torchsa.discrete import UCB, AdaptiveSearch, RandomSearch, SequentialHalving
from torchsa.trainers import paper, search

KINDS = [
    AdaptiveSearch,
    RandomSearch,
    UCB,
    lambda size, **options: SequentialHalving(size, 600, **options),
]


def play(searcher, means, steps, seed=0):
    random = np.random.default_rng(seed)
    for _ in range(steps):
        asked = searcher.ask().numpy()
        searcher.tell(random.random(len(asked)) < np.array(means)[asked])


@pytest.mark.parametrize("kind", KINDS)
def test_finds_the_best_and_resumes_identically(kind):
    means = [0.7, 0.6, 0.2, 0.8, 0.6]
    first, second = (kind(5, replicas=200, seed=seed) for seed in (0, 1))
    play(first, means, 301)
    torch.save(first.state_dict(), buffer := io.BytesIO())
    second.load_state_dict(torch.load(io.BytesIO(buffer.getvalue()), weights_only=True))
    for searcher in first, second:
        play(searcher, means, 299, seed=1)
    assert torch.equal(first.counts, second.counts) and first.counts.sum(1).unique() == 600
    assert (first.best == 2).double().mean() > 0.95


@pytest.mark.parametrize("kind", KINDS)
def test_ties_favour_no_candidate(kind):
    searcher = kind(4, replicas=2000, seed=0)
    play(searcher, [1] * 4, 20)
    assert (searcher.best.bincount() - 500).abs().max() < 4.5 * 19.4


@pytest.mark.parametrize("kind", KINDS[:3])
@pytest.mark.slow
def test_tracking_form_follows_a_jump_that_the_static_one_misses(kind):
    shares = []
    for step_size in 0.007, None:
        searcher = kind(5, step_size=step_size, replicas=100, seed=0)
        play(searcher, [0.1, 0.8, 0.8, 0.8, 0.8], 2500)
        play(searcher, [0.8, 0.8, 0.8, 0.1, 0.8], 700)
        shares.append((searcher.best == 3).double().mean())
    assert shares[0] > 0.9 and shares[1] < 0.5


def test_every_arm_of_discounted_ucb_ages():
    searcher = UCB(2, step_size=0.5, exploration=1e-9, seed=0)
    first = searcher.ask()
    for _ in range(4):
        searcher.tell(float(searcher.ask() == first))
    assert searcher.discounted_counts[[first, 1 - first]].tolist() == [0.125, 1.75]


def test_default_beats_the_paper_on_its_hardest_case():
    searcher = SequentialHalving(101, 10_000, replicas=500, seed=0)
    assert paper.poll(searcher, 10, [10_000], seed=1).found[0] >= 400


@pytest.mark.parametrize("name", ["adaptive", "random", "ucb"])
@pytest.mark.slow
def test_the_papers_hardest_cell(name):
    found = paper.poll(paper.searcher(name, 101, 150, 0), 10, [10_000], seed=1).found[0] / 150
    printed = paper.PERCENT[10, 100, name][5] / 100
    assert found == pytest.approx(printed, abs=0.16)  # 2.5 errors of both


@pytest.mark.parametrize("algorithm", ["halving", "adaptive", "random", "ucb"])
@pytest.mark.parametrize("unit", [1e-3, 1e3])
@pytest.mark.slow
def test_search_in_any_unit(algorithm, unit, tmp_path):
    random, calls = np.random.default_rng(0), []
    result = search(
        lambda word: calls.append(word) or unit * (50 + len(word) + random.normal()),
        ["aaaa", "bbb", "c", "ddddd"],
        1000,
        algorithm=algorithm,
        logdir=tmp_path,
    )
    assert (result.best, result.index, len(calls)) == ("c", 2, 1000) and result.counts.argmax() in (
        1,
        2,
    )
    wasted = events(tmp_path).Scalars("search/effort_elsewhere")[-1].value
    assert wasted == pytest.approx(1 - calls.count("c") / 1000)


def test_mistakes():
    with pytest.raises(InputError, match="candidate 1"):
        search(lambda x: x, [1, np.nan])
    with pytest.raises(InputError, match="at least 3"):
        search(abs, [1, 2, 3], 2)
    with pytest.raises(InputError, match="ask"):
        UCB(2).tell(1)


@pytest.mark.parametrize("algorithm", ["halving", "random", "adaptive", "ucb"])
def test_candidates_that_cost_inf_lose(algorithm):
    def cost(k):
        return np.inf if k < 5 else 100 + (k - 7) ** 2

    assert search(cost, range(10), algorithm=algorithm).best == 7
    with pytest.raises(InputError, match="finite"):
        search(cost, range(5), algorithm=algorithm)


def test_resumes_only_over_the_same_candidates(tmp_path):
    def run(candidates, evaluations, **options):
        return search(
            lambda c: c["k"], candidates, evaluations, algorithm="ucb", logdir=tmp_path, **options
        )

    def candidates(*numbers):
        return [{"k": k, "rule": lambda: None} for k in numbers]

    run(candidates(3, 1, 2), 60)
    for other in (3, 1, 20), (1, 2, 3):
        with pytest.raises(InputError, match="candidates"):
            run(candidates(*other), 90, resume=True)
    assert run(candidates(3, 1, 2), 90, resume=True).index == 1

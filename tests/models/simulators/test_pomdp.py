import contextlib
import random

import numpy as np
import pytest
import torch

from support import ROOT, assert_mean, gradient, random_table
from torchsa import InputError, ScoreFunction, WeakDerivative
from torchsa.models import POMDP, FiniteMDP, TabularPolicy, read_cassandra
from torchsa.trainers import train

DOORS = """# Two doors: listen, or open one.
discount : 0.75 values: reward
actions: listen a b
states: left right observations: 2
T: listen identity
T: a uniform T: b uniform
O: * uniform
O: listen
0.85 0.15
0.15 0.85
R: * : * : * : * -100
R: listen : * : * : * -1
R: a : right : * : * 10
R:2:0:*:* 10
"""
PUBLIC = ROOT.parent / "shared" / "data" / "pomdp"


@pytest.fixture
def read(tmp_path):
    def reader(text, encoding="utf-8", **options):
        (tmp_path / "m.pomdp").write_bytes(text.encode(encoding))
        return read_cassandra(tmp_path / "m.pomdp", **options)

    return reader


def moves(mdp):
    return mdp.moves.toarray().reshape(mdp.num_states, mdp.num_actions, -1).swapaxes(0, 1)


@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16", "utf-16-be", "cp1252"])
def test_reads_the_same_however_it_is_saved(read, encoding):
    model = read(DOORS.replace("left", "gauché").replace("\n", "\r\n").upper(), encoding)
    assert model.mdp.costs.tolist() == [[1, 100, -10], [1, -10, 100]] and model.discount == 0.75
    assert model.update([0.5, 0.5], 0, 1).tolist() == pytest.approx([0.15, 0.85])


@pytest.mark.parametrize(
    ("start", "expected"),
    [
        ("", [1 / 3] * 3),
        ("start: uniform", [1 / 3] * 3),
        ("start: 0.2 0 .8", [0.2, 0, 0.8]),
        ("start: 0 1 0", [0, 1, 0]),
        ("start: t", [0, 1, 0]),
        ("start: 2", [0, 0, 1]),
        ("start include: r 2", [0.5, 0, 0.5]),
        ("start exclude: r", [0, 0.5, 0.5]),
    ],
)
def test_starts_and_reset(read, start, expected):
    mdp = read(f"values: cost states: r t o actions: 1 {start} T: 0 : * reset")
    assert isinstance(mdp, FiniteMDP) and mdp.initial.tolist() == pytest.approx(expected)
    assert moves(mdp)[0] == pytest.approx(np.array([expected] * 3))


def test_rows_matrices_and_the_last_statement_winning(read):
    head = "values: cost states: 2 actions: 2 {} T: * uniform "
    head += "T: 1 : 0 : * 0 T: 1:0:1 1 T: 0:1 .25 .75 "
    mdp = read(head.format("") + "R: 0 1 3 -4 8  R: 1 : * 6 7  R: 1 : 1 : 0 9")
    assert moves(mdp).tolist() == [[[0.5, 0.5], [0.25, 0.75]], [[0, 1], [0.5, 0.5]]]
    assert mdp.costs.tolist() == [[2, 7], [5, 8]]
    seen = "O: * : 0 1 0  O: * : 1 : * 0.5  R: 0 : 0 1 2 3 4  R: 1 : * : 1 10 20"
    assert read(head.format("observations: 2") + seen).mdp.costs.tolist() == [[2.25, 15], [0, 7.5]]


@pytest.mark.parametrize(
    ("old", "new", "message"),
    [
        ("0.15 0.85", "0.15 0.8", "line 8: the row O: listen : right sums to 0.95"),
        ("0.15 0.85", "0,15 0,85", "line 10: .*decimal point"),
        ("0.15 0.85", "0.15 0.85 0", "line 10: .*too many numbers"),
        ("T: b uniform", "", "no statement gives the row T: b : left"),
        ("a : right", "a : middle", "line 13: 'middle' is not one of the states"),
        ("left right", "1000000000", "line 4: there must be from 1 to 1,000,000 states"),
        ("0.75", "1.5", "line 2: the discount must be"),
        ("*:* 10", "*:", "line 14: the file ends"),
        ("values: reward", "", "no 'values:'"),
    ],
)
def test_errors_name_the_line(read, old, new, message):
    with pytest.raises(InputError, match=message):
        read(DOORS.replace(old, new))


def test_huge_wildcard_is_refused_before_it_is_expanded(read):
    with pytest.raises(InputError, match="limit"):
        read("values: cost states: 1000000 actions: 2 T: * uniform")


def test_fuzzing_raises_only_input_errors(read):
    chance, loaded = random.Random(0), 0
    words = DOORS.replace("\n", " \n ").split(" ")
    extra = [
        *words,
        "start",
        "start:",
        "include:",
        "exclude",
        "reset",
        "1e999",
        "1e308",
        "-0",
        "nan",
        "9" * 40,
        "\0",
        "²",
    ]
    for _ in range(750):
        text = list(words)
        for _ in range(chance.randint(1, 3)):
            place = chance.randrange(len(text))
            text[place : place + chance.randint(0, 2)] = chance.choices(
                extra, k=chance.randint(0, 2)
            )
        with contextlib.suppress(InputError):
            read(" ".join(text))
            loaded += 1
    assert 25 < loaded < 500


@pytest.mark.skipif(not PUBLIC.exists(), reason="the public models are not here")
def test_public_files_load():
    models = {file.name: read_cassandra(file) for file in PUBLIC.iterdir()}
    assert models["tag_avoid.pomdp"].observations.shape == (5, 870, 30)
    assert models["zmdp_term3.mdp"].solve().value == pytest.approx(15.789474)


def test_history_cost_equals_enumeration_and_estimators_respect_the_hidden_state(read):
    model = read(DOORS, discount=0.1)
    problem = model.on_history(2)
    table = random_table(0, problem.num_states)
    policy, chain = TabularPolicy.from_probabilities(table), torch.tensor(moves(model.mdp))

    def value(weights, history):
        if len(history) == 5:
            return 0
        total = 0
        for action, chance in enumerate(table[problem.number(history)]):
            total += chance * weights @ model.mdp.costs[:, action]
            for seen in 0, 1:
                after = chance * weights @ chain[action] * model.observations[action, :, seen]
                total += 0.1 * value(after, [*history, (action, seen)])
        return total

    assert problem.cost(policy).item() == pytest.approx(value(model.initial, []).item(), rel=3e-5)

    problem = read(DOORS).on_last_observation()
    policy = TabularPolicy.from_probabilities(random_table(0, 3))
    sampler, exact = problem.sampler(policy, seed=0), gradient(problem.cost(policy), policy)
    for estimator in ScoreFunction(), WeakDerivative("coupled"):
        assert_mean(
            (gradient(estimator(policy, sampler.sample(50_000)), policy) for _ in range(20)), exact
        )
    with pytest.raises(InputError, match="Markov state"):
        WeakDerivative()(policy, sampler.sample(100))


@pytest.mark.slow
def test_belief_policy_reaches_the_known_optimum(read):
    result = train(read(DOORS), seed=5)
    assert result.value == pytest.approx(1.933439, rel=0.03) and 0 < result.standard_error < 0.012


def test_bad_observation_table():
    with pytest.raises(InputError, match="observations must have shape"):
        POMDP([np.eye(2)], [[[1.0]]], [[0], [0]])

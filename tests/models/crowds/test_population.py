import networkx
import numpy as np
import pytest
import torch

from support import assert_mean, seeded, slope, tensor
from torchsa import InputError
from torchsa.models import Adoption, Population, SocialSensor


def crowd(*arguments, adopted=0.1, **options):
    rule = Adoption(*arguments, **options)
    return Population(rule, rule.start(adopted))


def test_mean_field_is_the_logistic_curve():
    exact = (2 / 3) / (1 + (2 / 3 / 0.1 - 1) * torch.exp(-0.4 * torch.arange(21.0).double()))
    torch.testing.assert_close(crowd(0.6, 0.2)(20)[:, 1], exact, atol=1e-5, rtol=0)


def test_agents_follow_the_exact_chain_of_their_count():
    share = np.arange(6) / 5
    up, down = (1 - share) * (0.1 + 0.9 * 0.6 * share), 0.2 * share
    chain = np.diag(up[:-1], 1) + np.diag(down[1:], -1) + np.diag(1 - up - down)
    population = crowd(0.6, 0.2, 0.1, adopted=0.2)
    ends = (
        torch.eye(6)[round(5 * population.simulate(5, 2, seed=seed)[-1, 1].item())]
        for seed in range(3000)
    )
    assert_mean(ends, np.linalg.matrix_power(chain, 10)[1])


def test_any_rule_gives_the_same_path_as_the_compiled_one():
    built_in = crowd([0.9, 0.3], 0.1, 0.01, network=networkx.star_graph(4))
    nature = [0] * 4 + [1] * 3

    def branching(fractions, state):  # torch.vmap cannot follow this one
        return built_in.rule(fractions, state).tolist() if fractions[0] >= 0 else None

    for rule, agents in (
        (lambda fractions, state: built_in.rule(fractions, state), 3000),
        (branching, 40),
    ):
        assert torch.equal(
            Population(rule, built_in.initial).simulate(agents, 7, nature, seed=0),
            built_in.simulate(agents, 7, nature, seed=0),
        )


def test_gap_shrinks_as_one_over_root_m():
    population, sizes = crowd(0.6, 0.2, 0.02), [100, 1000, 10_000, 100_000]
    field = population(15).detach()
    gaps = [
        np.mean([(population.simulate(m, 15, seed=s) - field).abs().max() for s in range(20)])
        for m in sizes
    ]
    assert slope(sizes, gaps) == pytest.approx(-0.5, abs=0.05)


@pytest.mark.slow
def test_fitting_recovers_the_parameters():
    graph = networkx.barabasi_albert_graph(30, 2, seed=0)
    observed = crowd(0.8, 0.1, 0.03, network=graph).simulate(1_000_000, 8, seed=0)
    model = crowd(0.4, 0.3, 0.1, network=graph)
    optimizer = torch.optim.LBFGS(model.parameters(), max_iter=25, line_search_fn="strong_wolfe")

    def closure():
        optimizer.zero_grad()
        (loss := 1000 * (model(8) - observed).square().sum()).backward()
        return loss

    optimizer.step(closure)
    found = {name: value.item() for name, value in model.rule.probabilities().items()}
    assert found == pytest.approx(
        {"infection": 0.8, "recovery": 0.1, "spontaneous": 0.03}, rel=0.05
    )


def test_sensor_equals_enumeration_of_natures_histories():
    population = crowd([0.6, 0.1], 0.2, adopted=0.5)
    moves = tensor([[0.8, 0.2], [0.3, 0.7]])
    y = tensor([0.5, 0.45, 0.4])
    joint = torch.zeros(2, dtype=torch.float64)
    for history in torch.cartesian_prod(*[torch.arange(2)] * 3):
        prior = moves[torch.cat([torch.zeros(1).long(), history[:-1]]), history].prod()
        joint[history[-1]] += (
            prior
            * (-((y - population(3, history)[1:, 1]) / 0.05).square().sum() / 2).exp().detach()
        )
    torch.testing.assert_close(
        SocialSensor(population, moves, 0.05).update(y)[-1], joint / joint.sum()
    )


def test_shock_is_flagged_soon_and_not_before():
    population, delays = crowd([0.6, 0.3], 0.2, adopted=0.6), []
    for seed in range(4):
        y = population.simulate(10_000, 26, torch.arange(26) >= 20, seed=seed)[1:, 1]
        sensor = SocialSensor(population, [[0.99, 0.01], [0, 1]], 0.03)
        sensor.update(y + 0.03 * torch.randn(26, generator=seeded(seed)))
        delays.append(sensor.alarm - 20)
    assert 0 <= min(delays) <= max(delays) <= 5


@pytest.mark.parametrize(
    "text",
    [
        "1 2\n2  3\n3 2\n",
        "# a graph\nSource;Target;w\r\na b;c;1\r\n\r\nc;d;2",
        "My friends\nwho,whom\n1,2\n2,3\n",
        '"a, b"\tc\nc\td\n',
    ],
)
def test_edge_lists(text, tmp_path):
    (tmp_path / "e.txt").write_text(text, encoding="utf-16")
    rule = Adoption(0.5, 0.1, network=tmp_path / "e.txt")
    assert (rule.degrees.tolist(), rule.shares.tolist()) == ([1, 2], [2 / 3, 1 / 3])


def test_bad_rules_are_refused():
    with pytest.raises(InputError, match="sums to 1.1"):
        Population(lambda fractions, nature: [[0.5, 0.6], [0, 1]], [0.5, 0.5])
    with pytest.raises(InputError, match="state of nature 2"):
        crowd([0.5, 0.2], 0.1).simulate(10, 1, 2)


def test_command(cli):
    data = cli.json("population", "--agents", 20_000, "--periods", 36, "--shock", 30, 0.3)
    assert data["largest_gap"] < 0.04 and 30 <= data["alarm"] <= 35
    assert "infection" in cli.error("population", "--infection", 2)

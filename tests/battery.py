"""Every estimator, scheduler and optimizer hook, each as a small seeded job.

An estimator's job maps a `Setting` to a module, and to a loss as a function of that module's
forward pass. test_modes.py, test_devices.py and two_ranks.py run them all, each in its own way.
"""

from typing import NamedTuple

import torch
from torch import distributions as d
from torch import nn

import torchsa
from support import seeded
from torchsa import Critic, Pathwise, ScoreFunction, WeakDerivative, models, optim
from torchsa.trainers import MirrorDescent


class Setting(NamedTuple):
    dtype: torch.dtype = torch.float32
    device: str = "cpu"
    samples_in_inference_mode: bool = False

    def numbers(self, *shape, seed=0):
        """The same in every precision."""
        values = torch.randn(*shape, generator=seeded(seed)).bfloat16()
        return values.to(self.device, self.dtype)

    def layer(self, inputs, outputs, seed=0):
        layer = nn.Linear(inputs, outputs)
        layer.weight = nn.Parameter(self.numbers(outputs, inputs, seed=seed) / 2)
        layer.bias = nn.Parameter(self.numbers(outputs, seed=seed + 1) / 2)
        return layer


PLAIN = Setting()


class Shop:
    """Order up to two units, against a demand of 0, 1 or 2."""

    num_actions = 3

    def reset(self, n, generator):
        return torch.zeros(n, 1)

    def noise(self, n, generator):
        return torch.randint(3, (n, 1), generator=generator)

    def step(self, stock, order, demand):
        left = (stock + order[:, None]).clamp(max=3) - demand
        return left.clamp(min=0), left.clamp(min=0) - 3 * left.clamp(max=0)


class Heater:
    action_size, discount = 1, 0.5

    def reset(self, n, generator):
        return torch.randn(n, 1, generator=generator)

    noise = reset

    def step(self, x, u, w):
        return 0.5 * x + 0.5 * u + 0.1 * w, (x + u - 1).square()


class Policy(nn.Sequential):
    def forward(self, x):
        return d.Categorical(logits=super().forward(x))


def on_draws(law, **options):
    def job(setting):
        encoder, decoder = setting.layer(2, 6), setting.layer(6, 4, seed=2)
        inputs = setting.numbers(8, 2, seed=4)

        def cost(z):
            return decoder(z.flatten(2).to(setting.dtype)).tanh().square().sum(-1)

        def loss(encode):
            distribution = d.Independent(law(encode(inputs)), 1)
            return torchsa.expectation(
                cost, distribution, generator=seeded(), separable=True, **options
            ).sum()

        return encoder, loss

    return job


def on_path(estimator, problem=Shop, steps=8, chains=64):
    def job(setting):
        system = problem()
        states = getattr(system, "num_states", None)
        if not states:
            system = models.Simulation(system)
        layer = setting.layer(1, system.num_actions or 1)

        def policy_of(network):
            def policy(x):
                outputs = network(x.to(setting.device, setting.dtype).view(-1, 1))
                if system.num_actions:
                    return d.Categorical(logits=outputs.float(), validate_args=False)
                return d.Normal(outputs, 0.5)

            return policy

        reference = Setting(device=setting.device).layer(1, system.num_actions or 1)
        acting = policy_of(lambda x: reference(x.float()))
        with torch.inference_mode(setting.samples_in_inference_mode):
            path = system.sampler(acting, seed=0, chains=chains).sample(steps)
        return layer, lambda network: estimator()(policy_of(network), path).sum()

    return job


def on_black_box(kind, **options):
    def job(setting):
        layer, inputs = setting.layer(2, 1), setting.numbers(8, 2, seed=4)

        def loss(network):
            estimator = kind(layer.parameters(), perturbation=0.5, seed=0, **options)
            return estimator(lambda: network(inputs).float().square().mean())

        return layer, loss

    return job


def on_series(use, varies=False):
    def job(setting):
        encoder, inputs = setting.layer(2, 1), setting.numbers(40, 2, seed=4)
        moves = nn.Sequential(setting.layer(2, 4, seed=2), nn.Unflatten(1, (2, 2)))
        emission = models.GaussianEmission([-1.0, 1.0], 1.0)
        hmm = models.HMM(2, emission, transition=moves if varies else None)
        hmm.to(setting.device, setting.dtype).requires_grad_(False)
        given = inputs if varies else None
        return encoder, lambda encode: use(hmm, hmm.read(encode(inputs), covariates=given))

    return job


def constrained(setting):
    layer, inputs = setting.layer(2, 2), setting.numbers(8, 2, seed=4)

    def loss(network):
        dual = optim.PrimalDual([-1.0]).to(setting.device, setting.dtype)
        return sum(dual(network(inputs).square().mean(0)) for _ in range(3))

    return layer, loss


def bernoulli(outputs):
    return d.Bernoulli(logits=outputs)


def one_hot(outputs):
    return d.OneHotCategorical(logits=outputs.unflatten(1, (2, 3)))


def normal(outputs):
    return d.Normal(outputs, 1.0)


ESTIMATORS = {
    "weak derivative": on_draws(bernoulli, samples=200),
    "weak derivative, on a budget": on_draws(normal, evaluations=400, method="weak-derivative"),
    "score function": on_draws(one_hot, samples=2000, method="score-function"),
    "pathwise": on_draws(normal, samples=200, method="pathwise"),
    "enumerate": on_draws(one_hot, method="enumerate"),
    "slopes of choices": on_draws(bernoulli, evaluations=60),
    "slopes of normals": on_draws(normal, evaluations=400),
    "pooled": on_path(WeakDerivative, models.problems.two_state, 500, 2),
    "pasted": on_path(lambda: WeakDerivative("pasted"), models.problems.two_state, 500, 2),
    "coupled": on_path(lambda: WeakDerivative("coupled", horizon=8)),
    "coupled, real actions": on_path(lambda: WeakDerivative("coupled", horizon=8), Heater),
    "critic phantoms": on_path(lambda: WeakDerivative(critic=Critic([8], epochs=1))),
    "ScoreFunction": on_path(ScoreFunction),
    "ScoreFunction, critic": on_path(lambda: ScoreFunction(critic=Critic([8], epochs=1))),
    "Pathwise": on_path(lambda: Pathwise(horizon=4), Heater),
    "SPSA": on_black_box(torchsa.SPSA, directions=4),
    "KieferWolfowitz": on_black_box(torchsa.KieferWolfowitz),
    "log_prob": on_series(lambda hmm, y: hmm.log_prob(y)),
    "log_prob, network": on_series(lambda hmm, y: hmm.log_prob(y, reduction="none").sum(), True),
    "smooth": on_series(lambda hmm, y: hmm.smooth(y, differentiable=True)[:, 0].sum(), True),
    "StreamLoss": on_series(lambda hmm, y: models.StreamLoss(hmm)(y)),
    "PrimalDual": constrained,
}


def estimate(name, setting=PLAIN, wrap=lambda loss: loss):
    """The loss and its gradient, as one vector. `wrap` may put the loss under some mode."""
    module, loss = ESTIMATORS[name](setting)
    value = wrap(loss)(module)
    assert value.dtype in (torch.float32, torch.float64)
    assert value.device.type == torch.device(setting.device).type
    return flat(value, torch.autograd.grad(value, list(module.parameters())))


def flat(value, grads):
    return torch.cat([part.detach().cpu().double().flatten() for part in (value, *grads)])


def assert_near(found, expected, share):
    """The value and the gradient are each within that share of their size."""
    assert expected[1:].norm() > 0
    for part in slice(1), slice(1, None):
        assert (found[part] - expected[part]).norm() <= share * expected[part].norm(), (
            found,
            expected,
        )


def looked_ahead(setting):
    """How one step of `MirrorDescent` changes the weights."""
    policy = Policy(setting.layer(1, 3))
    path = models.Simulation(Shop()).sampler(policy, seed=0, chains=64).sample(8)
    descent = MirrorDescent(policy, torch.optim.SGD(policy.parameters(), lr=0.1))
    descent.step(torchsa.Lookahead(2000, likeliest=False)(policy, path))
    return (policy[0].bias - setting.layer(1, 3).bias).detach().cpu().double()


HOOKS = {
    "PowerLawLR": lambda o: optim.PowerLawLR(o, offset=1).step,
    "ConstantStepLR": lambda o: optim.ConstantStepLR(o).step,
    "SearchThenConvergeLR": lambda o: optim.SearchThenConvergeLR(o, 2).step,
    "project_on_box": lambda o: optim.project_on_box(o, (-0.25, 0.5)),
    "project_on_simplex": optim.project_on_simplex,
    "consensus": lambda o: optim.add_consensus(o, [[0.75, 0.25], [0.25, 0.75]]),
    "diffusion": lambda o: optim.add_consensus(o, [[0.75, 0.25], [0.25, 0.75]], diffusion=True),
    "average_gradients": lambda o: lambda: optim.average_gradients(o.param_groups[0]["params"]),
}


def descend(name, setting=PLAIN, wrap=lambda step: step):
    """The last and the averaged parameters after four steps of SGD under the hook."""
    x, target = nn.Parameter(setting.numbers(2, 3)), setting.numbers(2, 3, seed=1)
    optimizer, average = torch.optim.SGD([x], lr=0.25), optim.IterateAverage([x])
    after = HOOKS[name](optimizer)

    def step():
        optimizer.step()
        if callable(after):
            after()
        average.update()

    step = wrap(step)
    for _ in range(4):
        x.grad = x.detach() - target
        step()
    last = x.detach().clone()
    with average.applied():
        return torch.cat([last, x.detach()]).cpu().double()

"""`expectation` on a budget, beside other libraries' estimators for discrete draws."""

import math
import statistics
import time
from concurrent.futures import ThreadPoolExecutor

import torch
from gradient_peers import BIASED, ESTIMATORS
from harness import in_new_process, seconds, table
from torch import nn
from torch.nn import functional

import torchsa

EVALUATIONS, ROWS, REPEATS = 8, 32, 400
LATENTS = {"16 binary": (16, 2), "200 binary": (200, 2), "20 × 10 categorical": (20, 10)}
MOMENTS = 5, 20


def pictures(count):
    """10 × 10 pixels: the union of two rectangles, with one pixel in 50 flipped."""
    ends = torch.randint(10, (2, count, 2, 2, 1)).sort(0).values
    inside = (ends[0] <= torch.arange(10)) & (torch.arange(10) <= ends[1])
    filled = (inside[:, :, 0, :, None] & inside[:, :, 1, None, :]).any(1).flatten(1)
    return (filled ^ (torch.rand(count, 100) < 0.02)).float()


class Autoencoder(nn.Module):
    def __init__(self, variables, values):
        super().__init__()
        size = variables * values
        self.shape = variables, values
        self.encoder = nn.Sequential(nn.Linear(100, 128), nn.ReLU(), nn.Linear(128, size))
        self.decoder = nn.Sequential(nn.Linear(size, 128), nn.ReLU(), nn.Linear(128, 100))
        self.optimizer = torch.optim.Adam(self.parameters(), lr=3e-3)

    def forward(self, seen):
        """The cost of a code, the codes' logits, and their divergence from a flat prior."""

        def cost(codes):
            odds = self.decoder(codes.flatten(2))
            return (functional.softplus(odds) - odds * seen).sum(-1)

        logs = self.encoder(seen).unflatten(1, self.shape).log_softmax(2)
        return cost, logs, (logs.exp() * (logs + math.log(self.shape[1]))).sum((1, 2))

    def learn(self, estimator, evaluations):
        cost, logits, divergence = self(pictures(64))
        handle = logits.detach().requires_grad_()
        self.optimizer.zero_grad()
        estimator(cost, handle, evaluations)
        ((handle.grad * logits).sum() + divergence.sum()).backward()
        self.optimizer.step()


def draws(logits, count):
    return torch.distributions.OneHotCategorical(logits=logits).sample((count,))


def part_trained(variables, values):
    model = Autoencoder(variables, values)
    for _ in range(500):
        model.learn(ESTIMATORS["torchsa, score function"], 4)
    cost, logits, _ = model.requires_grad_(False)(pictures(ROWS))
    return cost, logits


def hiring(penalty):
    """Sixty people, each with a wage and an output, and a penalty on any shortfall."""
    wages, outputs = torch.rand(2, ROWS, 60)

    def cost(x):
        hired = x[..., 1]
        return penalty((hired * wages).sum(-1), 15 - (hired * outputs).sum(-1))

    return cost, torch.randn(ROWS, 60, 2)


PROBLEMS = {name: lambda shape=shape: part_trained(*shape) for name, shape in LATENTS.items()} | {
    "hinge": lambda: hiring(lambda pay, short: pay + 2 * short.relu()),
    "jump, no slopes": lambda: hiring(lambda pay, short: (pay + 4 * (short > 0)).detach()),
    "jump, with slopes": lambda: hiring(lambda pay, short: pay + 4 * (short > 0)),
}


def _problem(name):
    torch.set_num_threads(1)
    torch.manual_seed(0)
    return PROBLEMS[name]()


def _moments(samples):
    """The mean and the summed variance, as plain values for another process."""
    samples = torch.stack(samples)
    return samples.mean(0).tolist(), samples.var(0).sum().item()


@torch.no_grad()
def _by_conditioning(cost, logits):
    """For one draw, the exact gradient in each variable given all the others."""
    x = draws(logits, 1)
    costs = torch.empty_like(logits)
    for variable in range(logits.shape[1]):
        each = x.repeat(logits.shape[2], 1, 1, 1)
        each[:, :, variable] = torch.eye(logits.shape[2])[:, None]
        costs[:, variable] = cost(each).T
    chances = logits.softmax(2)
    return chances * (costs - (chances * costs).sum(2, keepdim=True))


def _estimates(name):
    """By problem, the moments of the estimator of that name, or with None of the reference."""
    problems = {problem: _problem(problem) for problem in PROBLEMS}
    found = {}
    for problem, (cost, logits) in problems.items():
        if name is None:
            found[problem] = _moments([_by_conditioning(cost, logits) for _ in range(REPEATS)])
        else:
            handles = [logits.clone().requires_grad_() for _ in range(REPEATS + 100)]
            for handle in handles:
                ESTIMATORS[name](cost, handle, EVALUATIONS)
            found[problem] = _moments([handle.grad for handle in handles[100:]])  # after a warm-up
    return found


def _in_own_processes(function, jobs):
    with ThreadPoolExecutor(2) as pool:
        return dict(
            zip(jobs, pool.map(lambda job: in_new_process(function, job)[0], jobs), strict=True)
        )


def _cell(estimate, reference):
    (mean, variance), (truth, noise) = estimate, reference
    truth = torch.tensor(truth)
    square = (torch.tensor(mean) - truth).square().sum().item()
    by_chance = (variance + noise) / REPEATS
    bias = (
        f"{math.sqrt(square - by_chance) / truth.norm():.0%}" if square > 2 * by_chance else "none"
    )
    return f"{variance:,.0f}, {bias}" if variance >= 100 else f"{variance:.2g}, {bias}"


def gradient_variance():
    """Variance and bias at 8 evaluations.

    Each cell gives the variance of the gradient in the logits, summed over 32 separate rows, from
    400 estimates. Then comes the bias, as a share of the gradient's length, against exact
    differences in each variable. "None" is a squared error below twice what noise alone gives.
    Three costs are autoencoders of small pictures, part-way through training. The others hire
    among 60 people, with a penalty on a shortfall. None of them played a part in the design.

    Pyro's is `TraceGraph_ELBO` with its decaying-average baseline, and Storchastic's is its score
    function with a leave-one-out baseline. `gumbel_softmax` is straight-through,
    and it and ReinMax have a temperature of 1.
    """
    found = _in_own_processes(_estimates, [None, *ESTIMATORS])
    rows = [
        [name, *(_cell(found[name][problem], found[None][problem]) for problem in PROBLEMS)]
        for name in ESTIMATORS
    ]
    return table(["estimator", *PROBLEMS], rows)


def _train(job):
    """The test loss at each of the moments, and the steps taken by the last."""
    name, latents, seed = job
    torch.set_num_threads(1)
    torch.manual_seed(100)
    unseen = pictures(2000)
    evaluations = 1 if name in BIASED else EVALUATIONS
    Autoencoder(*LATENTS[latents]).learn(ESTIMATORS[name], evaluations)  # imports
    torch.manual_seed(seed)
    model, losses, spent, steps = Autoencoder(*LATENTS[latents]), [], 0.0, 0
    for moment in MOMENTS:
        while spent < moment:
            began = time.process_time()
            model.learn(ESTIMATORS[name], evaluations)
            spent += time.process_time() - began
            steps += 1
        with torch.no_grad():
            cost, logits, divergence = model(unseen)
            losses.append((cost(draws(logits, 4)).mean(0) + divergence).mean().item())
    return *losses, steps


def gradient_training():
    """Loss against seconds.

    An autoencoder's negative ELBO on unseen pictures, in nats, after so many CPU seconds on one
    core: the median of three seeds, and the worst. All have Adam at 0.003 on batches of 64, and
    nothing was tuned for any. The unbiased estimators take 8 evaluations a step, and the biased
    ones take 1, as they are usually run.
    """
    cases = [(name, latents) for latents in list(LATENTS)[1:] for name in ESTIMATORS]
    found = _in_own_processes(_train, [(*case, seed) for case in cases for seed in range(3)])
    rows = []
    for name, latents in cases:
        *losses, steps = zip(*(found[name, latents, seed] for seed in range(3)), strict=True)
        cells = [f"{statistics.median(each):.1f} ({max(each):.1f})" for each in losses]
        rows.append([latents, name, *cells, statistics.median(steps)])
    return table(["latents", "estimator", *(f"{moment} s" for moment in MOMENTS), "steps"], rows)


def _overhead(case):
    """Milliseconds of the cost's bare passes, of the default method, and of the score function."""
    width, examples = case
    torch.set_num_threads(1)
    torch.manual_seed(0)
    layers = nn.Linear(200, width), nn.ReLU(), nn.Linear(width, width), nn.ReLU()
    decoder = nn.Sequential(*layers, nn.Linear(width, 784))
    seen, logits = torch.rand(examples, 784), torch.randn(examples, 200, requires_grad=True)
    codes = torch.randint(2, (EVALUATIONS, examples, 200)).float()

    def cost(z):
        return functional.binary_cross_entropy_with_logits(
            decoder(z), seen.expand(len(z), -1, -1), reduction="none"
        ).sum(-1)

    def through(method):
        law = torch.distributions.Independent(torch.distributions.Bernoulli(logits=logits), 1)
        options = {"evaluations": EVALUATIONS, "separable": True, "method": method}
        torchsa.expectation(cost, law, **options).mean().backward()

    def bare():
        cost(codes).mean().backward()

    times = seconds(bare, lambda: through(None), lambda: through("score-function"), repeats=21)
    return [1000 * each for each in times]


def expectation_overhead():
    """The time of `expectation`.

    One gradient from 8 evaluations, over one forward and one backward pass of the cost on 8 rows,
    on one core. The cost decodes 200 binary latents into 784 pixels, through two layers.
    """
    rows = []
    for case in (32, 8), (200, 32), (512, 128):
        bare, default, scores = _overhead(case)
        rows.append([*case, bare, default / bare, scores / bare])
    return table(["width", "examples", "bare, ms", "the default", "the score function"], rows)


BENCHMARKS = [gradient_variance, gradient_training, expectation_overhead]

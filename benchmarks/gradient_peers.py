"""Estimators of the gradient of an expected cost over discrete draws, behind one signature.

Each takes a cost, logits `[rows, variables, values]` and a number of evaluations, and calls
`backward` on the sum of the rows' expected costs. The cost maps one-hot draws
`[n, rows, variables, values]` to `[n, rows]`. Storchastic patches torch when it is imported, so
every estimator is measured in a process of its own.
"""

import functools

import torch
from torch import distributions
from torch.nn import functional

import torchsa


def _law(logits, families=distributions):
    """A Bernoulli where there are two values. Also what makes its draws one-hot."""
    if logits.shape[-1] > 2:
        return families.OneHotCategorical(logits=logits), lambda x: x
    odds = logits[..., 1] - logits[..., 0]
    return families.Bernoulli(logits=odds), lambda x: torch.stack([1 - x, x], -1)


def ours(cost, logits, evaluations, **options):
    law, one_hot = _law(logits)
    rows = distributions.Independent(law, 1)
    torchsa.expectation(
        lambda x: cost(one_hot(x)), rows, evaluations=evaluations, separable=True, **options
    ).sum().backward()


def pyro_trace_graph(cost, logits, evaluations):
    """The prior is the guide itself, so that the ELBO is minus the expected cost."""
    import pyro

    law, one_hot = _law(logits, pyro.distributions)
    prior, _ = _law(logits.detach(), pyro.distributions)

    def model():
        with pyro.plate("rows", len(logits)):
            pyro.factor("cost", -cost(one_hot(pyro.sample("x", prior.to_event(1)))))

    def guide():
        with pyro.plate("rows", len(logits)):
            pyro.sample(
                "x", law.to_event(1), infer={"baseline": {"use_decaying_avg_baseline": True}}
            )

    elbo = pyro.infer.TraceGraph_ELBO(evaluations, max_plate_nesting=1, vectorize_particles=True)
    elbo.loss_and_grads(model, guide)


def storchastic(cost, logits, evaluations):
    import storch

    sample = storch.method.ScoreFunction(
        "x", n_samples=evaluations, baseline_factory="batch_average"
    )
    law, one_hot = _law(storch.denote_independent(logits, 0, "rows"))
    draws = sample(law)
    names = [plate.name for plate in draws.multi_dim_plates()]

    @storch.deterministic
    def total(x):
        """Storchastic averages over the rows, and orders the leading axes as it likes."""
        swap = (lambda t: t.transpose(0, 1)) if names[0] == "rows" else (lambda t: t)
        return swap(len(logits) * cost(one_hot(swap(x))))

    storch.add_cost(total(draws), "cost")
    storch.backward()


def _straight_through(cost, draws):
    costs = cost(draws)
    (costs.mean(0).sum() + 0 * draws.sum()).backward()  # a cost without a slope gives 0


def gumbel_softmax(cost, logits, evaluations):
    _straight_through(
        cost, functional.gumbel_softmax(logits.expand(evaluations, -1, -1, -1), hard=True)
    )


def reinmax(cost, logits, evaluations):
    from reinmax import reinmax

    _straight_through(cost, reinmax(logits.repeat(evaluations, 1, 1, 1), 1.0)[0])


UNBIASED = {
    "torchsa": ours,
    "torchsa, score function": functools.partial(ours, method="score-function"),
    "Pyro": pyro_trace_graph,
    "Storchastic": storchastic,
}
BIASED = {"`gumbel_softmax`": gumbel_softmax, "ReinMax": reinmax}
ESTIMATORS = UNBIASED | BIASED

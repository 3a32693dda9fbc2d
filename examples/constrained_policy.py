"""A constrained policy in your own loop: a radio sends packets soon, but within a power limit."""

import time

import torch
from torch import nn

import torchsa
from torchsa.models import problems
from torchsa.trainers import Run


class Transmitter(nn.Module):
    """Any module that returns a distribution is a policy."""

    def __init__(self, allowed):
        super().__init__()
        states, actions = allowed.shape
        self.layers = nn.Sequential(nn.Embedding(states, 16), nn.Tanh(), nn.Linear(16, actions))
        self.register_buffer("allowed", allowed)

    def forward(self, states):
        logits = self.layers(states).masked_fill(~self.allowed[states], -torch.inf)
        return torch.distributions.Categorical(logits=logits)


torch.manual_seed(0)
radio = problems.transmission()
policy = Transmitter(radio.mask)
sampler = radio.sampler(policy, seed=0)
estimator = torchsa.WeakDerivative(memory=1)
dual = torchsa.optim.PrimalDual(radio.limits, penalty=5, scales=[2, 0.5])
optimizer = torch.optim.Adam(policy.parameters(), lr=0.02)
scheduler = torchsa.optim.SearchThenConvergeLR(optimizer, search_steps=300)

state = {"policy": policy, "sampler": sampler, "estimator": estimator, "dual": dual}
state |= {"optimizer": optimizer, "scheduler": scheduler}
with Run(f"runs/radio-{time.strftime('%m%d-%H%M%S')}", state) as run:
    for _ in run.steps(1000):
        costs = estimator(policy, sampler.sample(2000))  # the delay, and then the power
        loss = dual(costs)
        optimizer.zero_grad()
        loss.backward()
        optimizer.step()
        scheduler.step()
        delay, power = costs.tolist()
        run.log({"cost/delay": delay, "cost/power": power, "multiplier": dual.multipliers.item()})

score, best = radio.evaluate(policy), radio.solve()
print(f"a delay of {score.value:.3f}, against the optimum's {best.value:.3f}")
print(f"a power of {score.constraints[0]:.3f}, with a limit of {radio.limits.item():.3f}")
print(f"See the curves with: tensorboard --logdir {run.logdir}")

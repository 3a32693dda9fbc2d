"""Your own network and your own loop: choose which of six queues gets the spare server."""

import torch
from torch import nn

import torchsa
from torchsa.models import Simulation, problems


class Dispatcher(nn.Module):
    """Any module that returns a distribution is a policy."""

    def __init__(self, stations):
        super().__init__()
        self.layers = nn.Sequential(nn.Linear(stations, 32), nn.Tanh(), nn.Linear(32, stations))

    def forward(self, lengths):
        return torch.distributions.Categorical(logits=self.layers(lengths.log1p()))


torch.manual_seed(0)
problem = Simulation(problems.QueueingNetwork())
policy = Dispatcher(problem.num_actions)
sampler = problem.sampler(policy, seed=0, chains=64)
estimator = torchsa.WeakDerivative("coupled", branches=64, horizon=50)
optimizer = torch.optim.Adam(policy.parameters(), lr=0.02)
scheduler = torchsa.optim.SearchThenConvergeLR(optimizer, search_steps=50)
before = problem.evaluate(policy, runs=50)

for step in range(30):
    loss = estimator(policy, sampler.sample(32))  # its value is the mean number of jobs
    optimizer.zero_grad()
    loss.backward()
    optimizer.step()
    scheduler.step()
    if step % 10 == 0:
        print(f"step {step:2}: {loss.item():.1f} jobs")

after = problem.evaluate(policy, runs=50)
print(f"in the long run: {before.value:.1f} jobs before, {after.value:.1f} after")

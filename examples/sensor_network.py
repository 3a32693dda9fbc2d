"""Consensus LMS: each of 12 sensors sees one of 4 unknowns, in noise, and all learn all 4."""

import networkx
import torch

import torchsa

truth = torch.tensor([1.0, -2.0, 0.5, 3.0])
network = networkx.connected_watts_strogatz_graph(12, 4, 0.3, seed=0)
sees = torch.eye(4).repeat(3, 1)  # [sensors, unknowns]
generator = torch.Generator().manual_seed(0)

estimates = torch.zeros(12, 4, requires_grad=True)  # one row a sensor
optimizer = torch.optim.SGD([estimates], lr=0.02)
torchsa.optim.add_consensus(optimizer, network)

for _ in range(3000):
    regressors = sees * torch.randn(12, 4, generator=generator)
    readings = regressors @ truth + 0.3 * torch.randn(12, generator=generator)
    loss = (readings - (regressors * estimates).sum(1)).square().sum() / 2
    optimizer.zero_grad()
    loss.backward()
    optimizer.step()

print("sensor 0 believes", estimates[0].detach().numpy().round(2))
print(f"the largest error of any sensor is {(estimates - truth).abs().max():.3f}")

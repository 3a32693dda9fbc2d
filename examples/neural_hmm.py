"""A neural HMM: shops' demand is quiet or busy, and a network learns how price moves it."""

import time

import torch
from torch import nn

import torchsa
from torchsa.models import HMM, NegativeBinomialEmission
from torchsa.trainers import Run


class Market(nn.Module):
    """The truth: a shop turns busy at a low price, and quiet at a high one."""

    def forward(self, price):  # [rows, 1] to logits [rows, from, to]
        return torch.stack([2 + 0 * price, -2 * price, 2 * price, 2 + 0 * price], 1).view(-1, 2, 2)


def shops(count, seed):
    """Each has 50 weeks of sales and prices."""
    prices = torch.randn(count, 50, 1)
    sales = [truth.sample(50, seed=seed + k, covariates=price)[0] for k, price in enumerate(prices)]
    return torch.stack(sales), prices


torch.manual_seed(0)
truth = HMM(2, NegativeBinomialEmission([4.0, 25.0], dispersion=0.15), transition=Market())
sales, prices = shops(256, seed=0)
later_sales, later_prices = shops(64, seed=1000)

network = nn.Sequential(nn.Linear(1, 16), nn.Tanh(), nn.Linear(16, 4), nn.Unflatten(1, (2, 2)))
hmm = HMM(2, NegativeBinomialEmission([8.0, 12.0]), transition=network)
optimizer = torch.optim.Adam(hmm.parameters(), lr=0.05)
scheduler = torchsa.optim.SearchThenConvergeLR(optimizer, search_steps=50)
unseen = hmm.read(later_sales, covariates=later_prices)

state = {"hmm": hmm, "optimizer": optimizer, "scheduler": scheduler}
with Run(f"runs/neural-hmm-{time.strftime('%m%d-%H%M%S')}", state) as run:
    for _ in run.steps(300):
        chosen = torch.randint(len(sales), (32,))
        batch = hmm.read(sales[chosen], covariates=prices[chosen])
        loss = -hmm.log_prob(batch, reduction="none").mean()  # one value for each shop
        optimizer.zero_grad()
        loss.backward()
        optimizer.step()
        scheduler.step()
        test_loss = -hmm.log_prob(unseen, reduction="mean").item()
        run.log({"loss/train": loss.item(), "loss/test": test_loss})

least = -truth.log_prob(unseen, reduction="mean").item()
print(f"{test_loss:.1f} nats a shop, against the true model's {least:.1f}")
print(f"See the curves with: tensorboard --logdir {run.logdir}")

"""A variational autoencoder with 12 categorical latents, on 8 rows of its decoder a step."""

import time

import torch
from torch import distributions, nn

import torchsa
from torchsa.trainers import Run

VARIABLES, VALUES = 12, 6


def boxes(count):
    """Pictures of 8 × 8 pixels, each of one filled rectangle."""
    ends = torch.randint(8, (2, count, 2, 1)).sort(0).values
    inside = (ends[0] <= torch.arange(8)) & (torch.arange(8) <= ends[1])
    return (inside[:, 0, :, None] & inside[:, 1, None, :]).flatten(1).float()


def negative_elbo(pictures):
    logits = encoder(pictures).unflatten(1, (VARIABLES, VALUES))
    posterior = distributions.Independent(distributions.OneHotCategorical(logits=logits), 1)

    def surprise(codes):  # [n, pictures, variables, values] to [n, pictures]
        pixels = distributions.Bernoulli(logits=decoder(codes.flatten(2)))
        return -pixels.log_prob(pictures).sum(-1)

    expected = torchsa.expectation(surprise, posterior, evaluations=8, separable=True)
    divergence = VARIABLES * torch.tensor(VALUES).log() - posterior.entropy()  # from a flat prior
    return (expected + divergence).mean()


torch.manual_seed(0)
encoder = nn.Sequential(nn.Linear(64, 128), nn.ReLU(), nn.Linear(128, VARIABLES * VALUES))
decoder = nn.Sequential(nn.Linear(VARIABLES * VALUES, 128), nn.ReLU(), nn.Linear(128, 64))
model = nn.ModuleList([encoder, decoder])
optimizer = torch.optim.Adam(model.parameters(), lr=0.005)
scheduler = torchsa.optim.SearchThenConvergeLR(optimizer, search_steps=1000)
unseen = boxes(500)

state = {"model": model, "optimizer": optimizer, "scheduler": scheduler}
with Run(f"runs/autoencoder-{time.strftime('%m%d-%H%M%S')}", state) as run:
    for step in run.steps(1000):
        loss = negative_elbo(boxes(64))
        optimizer.zero_grad()
        loss.backward()
        optimizer.step()
        scheduler.step()
        run.log({"loss/train": loss.item()})
        if step % 100 == 99:
            with torch.no_grad():
                test_loss = negative_elbo(unseen).item()
            run.log({"loss/test": test_loss})

print(f"{test_loss:.1f} nats a picture. See the curves with: tensorboard --logdir {run.logdir}")

"""Learn when a radio link should switch to its high data rate, from noisy throughputs alone."""

from torchsa.models import problems
from torchsa.trainers import minimize

radio = problems.AdaptiveModulation()


def lost_throughput(threshold, seed):
    """The link uses the high rate while its measured error rate is below the threshold."""
    return -radio.throughput(threshold, seed)


found = minimize(lost_throughput, 0.8, 200, bounds=(0, 1), common_random_numbers=True)

for name, threshold in ("start", 0.8), ("learned", found.x.item()):
    throughput = radio.throughput(threshold, seed=1, links=2000, steps=200)
    print(f"{name:8} threshold {threshold:.3f}  throughput {throughput:.3f}")

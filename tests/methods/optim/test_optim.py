import io

import numpy as np
import pytest
import torch

from support import tensor
from torchsa import InputError, optim

SCHEDULES = [
    (lambda o: optim.PowerLawLR(o, exponent=0.7, offset=3), lambda n: 2 / (n + 4) ** 0.7),
    (optim.ConstantStepLR, lambda n: 2),
    (lambda o: optim.SearchThenConvergeLR(o, 5), lambda n: 2 / (1 + n / 5)),
]


@pytest.mark.parametrize(("make", "formula"), SCHEDULES)
def test_schedule_follows_its_formula_through_a_checkpoint(make, formula):
    saved = io.BytesIO()
    for step in range(8):
        optimizer = torch.optim.SGD([tensor(0.0, grad=True)], lr=np.float64(2))
        scheduler = make(optimizer)
        assert isinstance(scheduler, torch.optim.lr_scheduler.LRScheduler)
        if step:
            scheduler.load_state_dict(torch.load(saved, weights_only=True)[0])
        assert optimizer.param_groups[0]["lr"] == pytest.approx(formula(step))
        optimizer.step()
        scheduler.step()
        saved = io.BytesIO()
        torch.save([scheduler.state_dict(), optimizer.state_dict()], saved)
        saved.seek(0)


def test_bad_exponent_is_refused():
    with pytest.raises(InputError, match="exponent"):
        optim.PowerLawLR(torch.optim.SGD([tensor(0.0, grad=True)], lr=1), exponent=-1)


@pytest.mark.parametrize(
    ("options", "mean"), [({}, 5 / 2), ({"start": 2}, 7 / 2), ({"power": 1}, 30 / 10)]
)
def test_average_by_hand(options, mean):
    x = tensor(0.0)
    average = optim.IterateAverage(x, **options)
    for _ in range(4):
        x += 1
        average.update()
    with average.applied():
        assert x.item() == pytest.approx(mean)
    assert x.item() == 4


@pytest.mark.parametrize("stop", [0, 3, 5, 7, 10])
@pytest.mark.parametrize("optimizer_first", [True, False])
def test_a_sequence_of_schedulers_resumes_in_any_phase(stop, optimizer_first):
    def build():
        optimizer = torch.optim.SGD([torch.zeros(1, requires_grad=True)], lr=1.0)
        stock = torch.optim.lr_scheduler
        phases = [
            stock.ConstantLR(optimizer, 0.1, 99),
            optim.PowerLawLR(optimizer, 1, 3),
            stock.ConstantLR(optimizer, 0.5, 99),
        ]
        return [optimizer, stock.SequentialLR(optimizer, phases, [5, 9])]

    def rates(parts, steps):
        for _ in range(steps):
            yield parts[0].param_groups[0]["lr"]
            for part in parts:
                part.step()

    stopped, resumed = build(), build()
    before = list(rates(stopped, stop))
    for index in (0, 1) if optimizer_first else (1, 0):
        resumed[index].load_state_dict(stopped[index].state_dict())
    assert before + list(rates(resumed, 12 - stop)) == list(rates(build(), 12))


@pytest.mark.parametrize("order", [1, -1])
@pytest.mark.parametrize(
    ("make", "factor"),
    [
        (optim.PowerLawLR, lambda n: (n + 1) ** -0.602),
        (lambda o: optim.PowerLawLR(o, 1, offset=3), lambda n: 1 / (n + 4)),
        (lambda o: optim.SearchThenConvergeLR(o, 2), lambda n: 1 / (1 + n / 2)),
        (optim.ConstantStepLR, lambda n: 1),
    ],
)
def test_a_chain_of_schedulers_multiplies_in_either_order_and_resumes(make, factor, order):
    def build():
        optimizer = torch.optim.SGD([torch.zeros(1, requires_grad=True)], lr=1.0)
        makers = make, lambda o: torch.optim.lr_scheduler.LinearLR(o, 0.01, total_iters=4)
        parts = [each(optimizer) for each in makers[::order]]
        return optimizer, torch.optim.lr_scheduler.ChainedScheduler(parts)

    optimizer, chain = build()
    for n in range(8):
        warmth = 0.01 + 0.99 * min(n, 4) / 4
        assert optimizer.param_groups[0]["lr"] == pytest.approx(warmth * factor(n))
        optimizer.step()
        chain.step()
        if n in (1, 5):
            states = optimizer.state_dict(), chain.state_dict()
            optimizer, chain = build()
            optimizer.load_state_dict(states[0])
            chain.load_state_dict(states[1])

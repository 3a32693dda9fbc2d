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

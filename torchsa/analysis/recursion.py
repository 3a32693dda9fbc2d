"""The mean ODE of θ ← θ + ε H(θ, x), and the diffusion round it."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

import numpy as np
import torch
from torch import Tensor

from torchsa.analysis.correlation import long_run_covariance
from torchsa.analysis.paired import DEVIATIONS_95
from torchsa.core.checks import (
    MAX_DENSE,
    as_doubles,
    as_floats,
    check_finite,
    check_size,
    integer,
    positive,
)
from torchsa.core.errors import InputError
from torchsa.numerics.batching import over_batch
from torchsa.numerics.generators import new_generator
from torchsa.numerics.rounding import SOLVER_ROUNDING
from torchsa.optim.consensus import mixing_weights

if TYPE_CHECKING:
    from matplotlib.figure import Figure

_INTERVALS = 40
"""A band is worked out over so many intervals, each of which takes passes over the whole noise."""
_LEAST_NOISE_STEPS = 100
"""Every expectation is a mean over the noise, which a shorter path would leave too rough."""
_SMALL_STEP = 0.1
"""The share of the step that contracts fastest, up to which the ODE describes the iterates."""
_REST_TOLERANCE = 1e-6
"""At a rest point the mean of H is at most this share of its typical size."""
_PLOTTED_RUNS = 3
_PLOTTED_COORDINATES = 4


@dataclass(frozen=True)
class Asymptotics:
    """The behaviour near a rest point of the ODE. Matrices are over the flattened θ."""

    point: Tensor
    jacobian: Tensor
    noise: Tensor
    """The long-run covariance R of H."""
    eigenvalues: Tensor
    stable: bool

    @property
    def covariance(self) -> Tensor:
        """Σ, with JΣ + ΣJ' + R = 0. At a small constant step ε the iterates have covariance εΣ."""
        from scipy.linalg import solve_continuous_lyapunov

        if not self.stable:
            raise InputError(
                "this point is unstable (an eigenvalue has real part "
                f"{self.eigenvalues.real.max():.3g}), so the iterates do not settle there; check "
                "the sign of the update, or start elsewhere"
            )
        solution = solve_continuous_lyapunov(self.jacobian.numpy(), -self.noise.numpy())
        return torch.from_numpy(solution)

    def error_bars(self, step_size: float) -> Tensor:
        """The standard deviation of each coordinate of the iterates."""
        variances = self.covariance.diagonal().clamp(min=0)
        return (positive(step_size, "step_size") * variances).sqrt().view_as(self.point)

    def step_size_for(self, accuracy: float) -> float:
        """The step at which no deviation exceeds `accuracy`, kept small enough for this theory."""
        wanted = positive(accuracy, "accuracy") ** 2 / self.covariance.diagonal().max()
        # For an eigenvalue λ, |1 + ελ| is least at ε = -Re λ / |λ|².
        fastest = -self.eigenvalues.real / self.eigenvalues.abs().square()
        return min(wanted.item(), _SMALL_STEP * fastest.min().item())


class Recursion:
    """The ODE method: it predicts how θ ← θ + ε H(θ, x) behaves for a small constant ε.

    The iterates follow the mean ODE dθ/dt = h(θ) = E[H(θ, x)]. Their error about it, over √ε,
    follows the diffusion du = J u dt + √R dw, with J the Jacobian of h and R the long-run
    covariance of H (Kushner and Yin, 2003; Krishnamurthy, 2015).

    Args:
        update: H, in torch, for one θ and one x. It returns something shaped like θ.
        noise: one long path of x, ``[steps, ...]``. It may be correlated, but must not depend on θ.

    >>> x = torch.randn(100_000, generator=torch.Generator().manual_seed(0))
    >>> Recursion(lambda theta, x: x - theta, 3 + 2 * x).asymptotics([0.0]).covariance.round()
    tensor([[2.]], dtype=torch.float64)
    """

    def __init__(self, update: Callable[[Tensor, Tensor], Tensor], noise: Any) -> None:
        self._update = update
        self._noise = as_doubles(noise, "noise")
        if self._noise.ndim == 0 or len(self._noise) < _LEAST_NOISE_STEPS:
            raise InputError(
                f"noise must be a path of at least {_LEAST_NOISE_STEPS} steps, on its first axis"
            )
        check_finite(self._noise, "noise")

    def with_consensus(self, network: Any, step_size: float) -> "Recursion":
        """For θ ← Aθ + εH, with agents on θ's first axis: the ODE gains Qθ, with Q = (A - I)/ε."""
        mixing = mixing_weights(network).to_dense()
        generator = (mixing - torch.eye(len(mixing))) / positive(step_size, "step_size")
        return Recursion(
            lambda theta, x: self._update(theta, x) + torch.tensordot(generator, theta, 1),
            self._noise,
        )

    def drift(self, theta: Any) -> Tensor:
        """h(θ), the mean of H."""
        return self._increments(as_floats(theta, "theta").double()).mean(0)

    def jacobian(self, theta: Any) -> Tensor:
        point = _point(theta)
        return torch.autograd.functional.jacobian(self.drift, point).view(point.numel(), -1)

    @torch.no_grad()
    def noise_covariance(self, theta: Any) -> Tensor:
        return long_run_covariance(self._increments(_point(theta)))

    @torch.no_grad()
    def trajectory(self, start: Any, times: Any) -> Tensor:
        """The ODE dθ/dt = h(θ) at increasing `times` from 0. Step k of the recursion is at kε."""
        from scipy.integrate import solve_ivp

        origin = _point(start)
        at = as_floats(times, "times").double().flatten().numpy()
        is_increasing = (np.diff(at) > 0).all()
        if not (len(at) and at[0] >= 0 and at[-1] > 0 and is_increasing):
            raise InputError("times must increase from 0 or later")

        def slope(_: float, y: np.ndarray) -> np.ndarray:
            return self.drift(torch.tensor(y).view_as(origin)).flatten().numpy()

        solved = solve_ivp(
            slope, (0, at[-1]), origin.flatten().numpy(), "LSODA", at, rtol=1e-6, atol=1e-10
        )
        if not solved.success:
            raise InputError(f"the ODE cannot be followed to time {at[-1]:g}: {solved.message}")
        return torch.tensor(solved.y.T).reshape(len(at), *origin.shape)

    def asymptotics(self, guess: Any) -> Asymptotics:
        """At the rest point, stable or not, that a root finder reaches from `guess`."""
        from scipy.optimize import root

        origin = _point(guess)

        def shaped(y: np.ndarray) -> Tensor:
            return torch.tensor(y).view_as(origin)

        found = root(
            lambda y: self.drift(shaped(y)).detach().flatten().numpy(),
            origin.flatten().numpy(),
            jac=lambda y: self.jacobian(shaped(y)).numpy(),
        )
        point = shaped(found.x)
        jacobian = self.jacobian(point)
        sizes = self._increments(point).detach().abs().mean(0)
        if not jacobian.any():
            raise InputError("autograd finds no slope in the update; write it smoothly, in torch")
        if not found.success and (self.drift(point).abs() > _REST_TOLERANCE * sizes).any():
            raise InputError(
                "the ODE has no rest point near this guess; try the end of a trajectory"
            )
        eigenvalues = torch.linalg.eigvals(jacobian)
        stable = bool(eigenvalues.real.max() < -SOLVER_ROUNDING * eigenvalues.abs().max())
        return Asymptotics(point, jacobian, self.noise_covariance(point), eigenvalues, stable)

    @torch.no_grad()
    def simulate(
        self, start: Any, step_size: float, steps: int, *, replicas: int = 1, seed: int | None = 0
    ) -> Tensor:
        """Real iterates, ``[steps + 1, replicas, ...]``. Each replica enters the noise anywhere."""
        origin = _point(start)
        step = positive(step_size, "step_size")
        entries = integer(steps, "steps") * integer(replicas, "replicas") * origin.numel()
        check_size(entries, "the iterates", "Use fewer.")
        places = torch.randint(len(self._noise), (replicas,), generator=new_generator(seed))
        path = origin.expand(steps + 1, replicas, *origin.shape).clone()
        for k in range(steps):
            noise = self._noise[(places + k) % len(self._noise)]
            path[k + 1] = path[k] + step * over_batch(self._update, path[k], noise)
        if not path[-1].isfinite().all():
            raise InputError(f"the iterates diverge at a step_size of {step:g}; lower it")
        return path

    def band(self, start: Any, step_size: float, steps: int) -> tuple[Tensor, Tensor, Tensor]:
        """Some step numbers, the ODE there, and the iterates' predicted deviation about it."""
        # The intervals are shortest at the start, where the ODE moves fastest.
        shares = torch.linspace(0, 1, _INTERVALS + 1, dtype=torch.float64).square()
        at = shares * integer(steps, "steps")
        times = at * positive(step_size, "step_size")
        means = self.trajectory(start, times)
        middles = (means[1:] + means[:-1]) / 2
        size = means[0].numel()
        covariances = [np.zeros((size, size))]
        for middle, duration in zip(middles, times.diff().tolist(), strict=True):
            jacobian = self.jacobian(middle).numpy()
            noise = self.noise_covariance(middle).numpy()
            flow, added = _discretize(jacobian, noise, duration)
            covariances.append(flow @ covariances[-1] @ flow.T + added)
        variances = torch.tensor(np.diagonal(covariances, axis1=1, axis2=2))
        deviations = (step_size * variances).clamp(min=0).sqrt()
        return at, means, deviations.view_as(means)

    def plot(self, start: Any, step_size: float, steps: int, *, seed: int | None = 0) -> "Figure":
        """Three real runs over the ODE and its 95% band, for up to four coordinates."""
        from matplotlib.figure import Figure

        at, means, deviations = self.band(start, step_size, steps)
        means = means.reshape(len(at), -1)
        margins = DEVIATIONS_95 * deviations.reshape(len(at), -1)
        runs = self.simulate(start, step_size, steps, replicas=_PLOTTED_RUNS, seed=seed)
        runs = runs.reshape(steps + 1, _PLOTTED_RUNS, -1)
        count = min(_PLOTTED_COORDINATES, means.shape[1])
        figure = Figure(figsize=(8, 1 + 2 * count), layout="constrained")
        for k, axis in enumerate(figure.subplots(count, sharex=True, squeeze=False)[:, 0]):
            low = means[:, k] - margins[:, k]
            high = means[:, k] + margins[:, k]
            axis.fill_between(at, low, high, color="C0", alpha=0.25, label="predicted 95% band")
            lines = axis.plot(runs[:, :, k].numpy(), color="0.35", linewidth=0.5)
            lines[0].set_label("iterates")
            axis.plot(at, means[:, k], color="C0", linewidth=2, label="mean ODE")
            axis.set_ylabel(f"θ[{k}]")
        figure.axes[0].legend()
        figure.axes[-1].set_xlabel("step")
        return figure

    def _increments(self, theta: Tensor) -> Tensor:
        check_size(len(self._noise) * theta.numel(), "the updates", "Use a shorter noise path.")
        values = over_batch(lambda x: self._update(theta, x), self._noise)
        if values.shape[1:] != theta.shape:
            raise InputError(
                f"update must return θ's shape {list(theta.shape)}, not {list(values.shape[1:])}"
            )
        if not values.sum().isfinite():
            raise InputError(
                f"update is NaN or infinite at θ = {theta.flatten()[:8].tolist()}; "
                "the ODE may diverge"
            )
        return values.double()


def _discretize(
    jacobian: np.ndarray, noise: np.ndarray, duration: float
) -> tuple[np.ndarray, np.ndarray]:
    """exp(Jt), and the covariance ∫ exp(Js) R exp(J's) ds that the noise adds in that time.

    Van Loan's formula (1978) gives both from one matrix exponential. It is taken over a short
    time and then doubled up, so that a stiff ODE cannot overflow.
    """
    from scipy.linalg import expm

    size = len(jacobian)
    norm = np.abs(jacobian).sum(1).max()
    halvings = int(np.ceil(np.log2(1 + duration * norm)))
    block = np.block([[-jacobian, noise], [np.zeros_like(jacobian), jacobian.T]])
    exponential = expm(block * duration / 2**halvings)
    flow = exponential[size:, size:].T
    added = flow @ exponential[:size, size:]
    for _ in range(halvings):
        added = added + flow @ added @ flow.T
        flow = flow @ flow
    return flow, added


def _point(theta: Any) -> Tensor:
    point = as_doubles(theta, "theta").contiguous()
    check_finite(point, "theta")
    integer(point.numel(), "the size of theta", most=MAX_DENSE)
    return point

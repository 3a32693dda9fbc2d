"""The mean ODE of θ ← θ + ε H(θ, x), and the diffusion round it."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

import numpy as np
import torch
from torch import Tensor

from torchsa.analysis.correlation import long_run_covariance
from torchsa.core.checks import as_floats, check_finite, check_size, integer, positive
from torchsa.core.errors import InputError
from torchsa.numerics.batching import over_batch
from torchsa.numerics.generators import new_generator
from torchsa.optim.consensus import mixing_weights

if TYPE_CHECKING:
    from matplotlib.figure import Figure

_KNOTS = 40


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
        return torch.from_numpy(
            solve_continuous_lyapunov(self.jacobian.numpy(), -self.noise.numpy())
        )

    def error_bars(self, step_size: float) -> Tensor:
        """The standard deviation of each coordinate of the iterates."""
        variances = self.covariance.diagonal().clamp(min=0)
        return (positive(step_size, "step_size") * variances).sqrt().view_as(self.point)

    def step_size_for(self, accuracy: float) -> float:
        """The step at which no deviation exceeds `accuracy`, kept small enough for this theory."""
        wanted = positive(accuracy, "accuracy") ** 2 / self.covariance.diagonal().max()
        return min(
            wanted.item(),
            0.1 * (-self.eigenvalues.real / self.eigenvalues.abs().square()).min().item(),
        )


class Recursion:
    """Predicts how θ ← θ + ε H(θ, x) behaves for a small constant ε.

    Args:
        update: H, in torch, for one θ and one x. It returns something shaped like θ.
        noise: one long path of x, ``[steps, ...]``. It may be correlated, but must not depend on θ.

    >>> x = torch.randn(100_000, generator=torch.Generator().manual_seed(0))
    >>> Recursion(lambda theta, x: x - theta, 3 + 2 * x).asymptotics([0.0]).covariance.round()
    tensor([[2.]], dtype=torch.float64)
    """

    def __init__(self, update: Callable[[Tensor, Tensor], Tensor], noise: Any) -> None:
        self._update, self._noise = update, as_floats(noise, "noise").detach().cpu().double()
        if self._noise.ndim == 0 or len(self._noise) < 100:
            raise InputError("noise must be a path of at least 100 steps, on its first axis")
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

        origin, at = _point(start), as_floats(times, "times").double().flatten().numpy()
        if not len(at) or not (at[0] >= 0 and at[-1] > 0 and (np.diff(at) > 0).all()):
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
        jacobian, sizes = self.jacobian(point), self._increments(point).detach().abs().mean(0)
        if not jacobian.any():
            raise InputError("autograd finds no slope in the update; write it smoothly, in torch")
        if not found.success and (self.drift(point).abs() > 1e-6 * sizes).any():
            raise InputError(
                "the ODE has no rest point near this guess; try the end of a trajectory"
            )
        eigenvalues = torch.linalg.eigvals(jacobian)
        stable = bool(eigenvalues.real.max() < -1e-10 * eigenvalues.abs().max())
        return Asymptotics(point, jacobian, self.noise_covariance(point), eigenvalues, stable)

    @torch.no_grad()
    def simulate(
        self, start: Any, step_size: float, steps: int, *, replicas: int = 1, seed: int | None = 0
    ) -> Tensor:
        """Real iterates, ``[steps + 1, replicas, ...]``. Each replica enters the noise anywhere."""
        origin, step = _point(start), positive(step_size, "step_size")
        check_size(
            integer(steps, "steps") * integer(replicas, "replicas") * origin.numel(),
            "the iterates",
            "Use fewer.",
        )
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
        from scipy.linalg import expm

        at = torch.linspace(0, 1, _KNOTS + 1, dtype=torch.float64).square() * integer(
            steps, "steps"
        )
        times = at * positive(step_size, "step_size")
        means = self.trajectory(start, times)
        size = means[0].numel()
        covariances = [np.zeros((size, size))]
        for middle, lapse in zip((means[1:] + means[:-1]) / 2, times.diff().tolist(), strict=True):
            slope, noise = self.jacobian(middle).numpy(), self.noise_covariance(middle).numpy()
            # Van Loan's formula over a short time, doubled up, so that a stiff ODE cannot overflow.
            halvings = int(np.ceil(np.log2(1 + lapse * np.abs(slope).sum(1).max())))
            block = expm(np.block([[-slope, noise], [0 * slope, slope.T]]) * lapse / 2**halvings)
            flow = block[size:, size:].T
            added = flow @ block[:size, size:]
            for _ in range(halvings):
                added, flow = added + flow @ added @ flow.T, flow @ flow
            covariances.append(flow @ covariances[-1] @ flow.T + added)
        variances = torch.tensor(np.diagonal(covariances, axis1=1, axis2=2))
        return at, means, (step_size * variances).clamp(min=0).sqrt().view_as(means)

    def plot(self, start: Any, step_size: float, steps: int, *, seed: int | None = 0) -> "Figure":
        """Three real runs over the ODE and its 95% band, for up to four coordinates."""
        from matplotlib.figure import Figure

        at, means, deviations = (
            x.reshape(_KNOTS + 1, -1) for x in self.band(start, step_size, steps)
        )
        runs = self.simulate(start, step_size, steps, replicas=3, seed=seed).reshape(
            steps + 1, 3, -1
        )
        count = min(4, means.shape[1])
        figure = Figure(figsize=(8, 1 + 2 * count), layout="constrained")
        for k, axis in enumerate(figure.subplots(count, sharex=True, squeeze=False)[:, 0]):
            low, high = means[:, k] - 1.96 * deviations[:, k], means[:, k] + 1.96 * deviations[:, k]
            axis.fill_between(
                at[:, 0], low, high, color="C0", alpha=0.25, label="predicted 95% band"
            )
            axis.plot(runs[:, :, k], color="0.35", linewidth=0.5, label=["iterates", "_", "_"])
            axis.plot(at[:, 0], means[:, k], color="C0", linewidth=2, label="mean ODE")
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


def _point(theta: Any) -> Tensor:
    point = as_floats(theta, "theta").detach().cpu().double().contiguous()
    check_finite(point, "theta")
    integer(point.numel(), "the size of theta", most=2000)
    return point

"""Noisy functions with known minima, drawn at random: a shape, a size, a noise, a box and units."""

import numpy as np

BUDGETS = {2: 1000, 5: 2000, 10: 3000, 20: 5000, 40: 8000}


def _weights(z, spread):
    return np.geomspace(1, spread, z.shape[-1])


def _square(z):
    return (z * z).sum(-1)


def _valley(z):
    head, tail = z[..., :-1] + 1, z[..., 1:] + 1
    return 100 * _square(tail - head**2) + _square(head - 1)


def _ackley(z):
    ripples = np.exp(np.cos(2 * np.pi * z).mean(-1))
    return 20 - 20 * np.exp(-0.2 * np.sqrt((z * z).mean(-1))) + np.e - ripples


def _zakharov(z):
    lean = z @ np.linspace(0.5, 2, z.shape[-1])
    return _square(z) + lean**2 + lean**4


# Each shape is 0 at z = 0, and positive elsewhere. The defaults were chosen on these.
SHAPES = {
    "bowl": _square,
    "oval": lambda z: z**2 @ _weights(z, 1e2),
    "thin oval": lambda z: z**2 @ _weights(z, 1e4),
    "cigar": lambda z: z[..., 0] ** 2 + 1e3 * _square(z[..., 1:]),
    "valley": _valley,
    "lopsided": lambda z: _square(z) + 99 * _square(z.clip(min=0)),
    "stairs": lambda z: z.round() ** 2 @ _weights(z, 10),
    "powers": lambda z: np.sqrt((abs(z) ** np.linspace(2, 6, z.shape[-1])).sum(-1)),
    "ridge": lambda z: z[..., 0] ** 2 + 10 * np.sqrt(_square(z[..., 1:])),
    "kinks": lambda z: abs(z) @ _weights(z, 10),
    "largest": lambda z: abs(z).max(-1),
    "newsvendor": lambda z: np.maximum(z, -9 * z).sum(-1),
    "exponential": lambda z: (np.expm1(z.clip(max=50)) - z.clip(max=50)).sum(-1),
    "wall": lambda z: _square(z) + 1e3 * (z[..., 0] - 0.2).clip(min=0),
    "funnel": lambda z: np.log1p(4 * _square(z)),
    "well": lambda z: -np.expm1(-(z * z).mean(-1) / 6),
    "ripples": lambda z: _square(z) + 3 * (1 - np.cos(2 * np.pi * z)).sum(-1),
    "ackley": _ackley,
    "quartic": lambda z: _square(z * z),
}
# These played no part in choosing them.
NEW_SHAPES = {
    "discus": lambda z: 1e3 * z[..., 0] ** 2 + _square(z[..., 1:]),
    "sums": lambda z: _square(z.cumsum(-1)),
    "zakharov": _zakharov,
    "huber": lambda z: (np.sqrt(1 + 25 * z * z) - 1) @ _weights(z, 30),
    "cusp": lambda z: _square(z) ** 0.25,
    "dead zone": lambda z: _square((abs(z) - 0.5).clip(min=0)),
    "terraces": lambda z: np.floor(2 * np.sqrt(_square(z))),
    "saturating": lambda z: (z * z / (4 + z * z)).sum(-1),
    "cosh": lambda z: (np.cosh(z.clip(-50, 50)) - 1).sum(-1),
    "griewank": lambda z: _square(z) / 10 + 1 - np.cos(2 * z / _weights(z, 3)).prod(-1),
    "bent": lambda z: _square(z[..., 1:] - np.sin(z[..., :1])) * 30 + z[..., 0] ** 2,
    "cliff": lambda z: _square(z) + 20 * (z.sum(-1) > 1),
}
# Each noise has mean 0. `left` is the share of the start's excess that is left.
NOISES = {
    "additive": lambda left, rng: rng.normal(size=left.shape),
    "multiplicative": lambda left, rng: left * rng.normal(size=left.shape),
    "heavy": lambda left, rng: rng.standard_t(2, left.shape),
    "skewed": lambda left, rng: (rng.lognormal(size=left.shape) - np.exp(0.5)) / 2,
    "growing": lambda left, rng: (0.1 + np.sqrt(left)) * (rng.exponential(size=left.shape) - 1),
}
_LEVELS = {"multiplicative": [0.03, 0.1, 0.3, 0.5], "growing": [0.01, 0.1, 0.3]}
_UNITS = [(1, 1), (1, 1), (1, 1), (1e3, 1e3), (1e-3, 1e-3), (1e-2, 1e2)]


class Drawn:
    """The observed value is offset + scale (left + level × noise), in a rotated space."""

    seeded = False

    def __init__(self, number, shapes=SHAPES):
        rng = np.random.default_rng([number, len(shapes)])
        self.number = number
        self.shape_name = list(shapes)[number % len(shapes)]
        self.size = list(BUDGETS)[(number + number // len(shapes) * 3) % len(BUDGETS)]
        self.noise_name = str(rng.choice([*NOISES, "additive", "multiplicative"]))
        self.level = rng.choice(_LEVELS.get(self.noise_name, [1e-4, 1e-3, 0.01, 0.01, 0.05]))
        self.place = str(rng.choice(["free", "free", "box", "box", "corner", "face"]))
        self.unit = np.geomspace(*_UNITS[rng.integers(len(_UNITS))], self.size)
        self.offset = rng.choice([0, 0, -1, 1e4])
        self.scale = rng.choice([1, 1e-3, 1e4])
        self.shapes = shapes
        self.budget = BUDGETS[self.size]
        self.turn = np.linalg.qr(rng.normal(size=(self.size, self.size)))[0]
        lap = number // len(shapes) % 9
        if lap >= 7:  # the shape's axes are the coordinates
            self.turn = np.eye(self.size)
        if lap == 8:  # nothing tells of the units
            self.place = "origin"
        self.best = rng.uniform(-2, 2, self.size)
        self.on_face = np.arange(self.size) < (self.size // 2 if self.place == "face" else 0)
        self.x0 = self.unit * {"box": 0, "origin": 0, "corner": 5}.get(self.place, 3)
        reach = np.inf if self.place in ("free", "origin") else 5
        self.bounds = np.where(self.on_face, self.best, -reach) * self.unit, reach * self.unit
        self.at_start = self._excess(self.x0)
        self.name = f"{self.shape_name}, {self.size}, {self.noise_name} {self.level:g}"

    def _excess(self, x):
        away = x / self.unit - self.best
        return self.shapes[self.shape_name](away @ self.turn) + away @ self.on_face

    def left(self, x):
        return self._excess(np.asarray(x)) / self.at_start

    def objective(self, run):
        """It takes one point, or many as rows."""
        rng = np.random.default_rng([self.number, run, 1])

        def observe(x):
            left = np.asarray(self.left(x))
            noise = self.level * NOISES[self.noise_name](left, rng)
            return self.offset + self.scale * (left + noise)

        return observe

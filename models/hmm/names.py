"""The emissions' names, and the most states. This imports nothing, so ``--help`` is quick."""

MAX_STATES = 2000
"""Every row costs states² operations, which is four million here."""

EMISSIONS: dict[str, tuple[str, dict[str, bool]]] = {
    "gaussian": ("GaussianEmission", {}),
    "gaussian-shared": ("GaussianEmission", {"shared": True}),
    "gaussian-full": ("GaussianEmission", {"correlated": True}),
    "student-t": ("StudentTEmission", {}),
    "poisson": ("PoissonEmission", {}),
    "negative-binomial": ("NegativeBinomialEmission", {}),
    "categorical": ("CategoricalEmission", {}),
}
"""For each name, a class in `torchsa.models`, and the options of its `first_guess`."""

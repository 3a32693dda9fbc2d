"""The names of the built-in emissions. This imports nothing, so that ``--help`` can list them."""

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

"""The module paths of earlier releases, which programs import and pickled modules name."""

import importlib
import sys
from importlib.machinery import ModuleSpec
from types import ModuleType

MOVED = {
    "torchsa._networks": "torchsa.core.networks",
    "torchsa.estimators.coupled": "torchsa.estimators.phantoms.coupled",
    "torchsa.estimators.pasted": "torchsa.estimators.phantoms.pasted",
    "torchsa.estimators.pooled": "torchsa.estimators.phantoms.pooled",
    "torchsa.models.cassandra": "torchsa.models.formats.cassandra",
    "torchsa.models.cassandra_syntax": "torchsa.models.formats.cassandra_syntax",
    "torchsa.models.chain": "torchsa.models.finite.chain",
    "torchsa.models.environment": "torchsa.models.gym.environment",
    "torchsa.models.evaluation": "torchsa.models.finite.evaluation",
    "torchsa.models.gym_table": "torchsa.models.gym.tables",
    "torchsa.models.histories": "torchsa.models.simulators.histories",
    "torchsa.models.hmm.gaussian": "torchsa.models.hmm.emissions.gaussian",
    "torchsa.models.live": "torchsa.models.gym.live",
    "torchsa.models.mdp": "torchsa.models.finite.mdp",
    "torchsa.models.networks": "torchsa.models.policies.networks",
    "torchsa.models.npz": "torchsa.models.formats.npz",
    "torchsa.models.outcomes": "torchsa.models.finite.outcomes",
    "torchsa.models.parametrizations": "torchsa.models.policies.parametrizations",
    "torchsa.models.planning": "torchsa.models.finite.planning",
    "torchsa.models.pomdp": "torchsa.models.simulators.pomdp",
    "torchsa.models.q_factors": "torchsa.models.policies.q_factors",
    "torchsa.models.rollouts": "torchsa.models.simulators.sampler",
    "torchsa.models.sampler": "torchsa.models.finite.sampler",
    "torchsa.models.saving": "torchsa.models.formats.saving",
    "torchsa.models.simulation": "torchsa.models.simulators.simulation",
    "torchsa.models.simulators.acting": "torchsa.models.rollout.acting",
    "torchsa.models.simulators.action_cache": "torchsa.models.rollout.memo",
    "torchsa.models.simulators.graph": "torchsa.models.rollout.graph",
    "torchsa.models.simulators.graph_books": "torchsa.models.rollout.compiled",
    "torchsa.models.simulators.graph_phantoms": "torchsa.models.rollout.rollout",
    "torchsa.models.simulators.graph_runs": "torchsa.models.simulators.replications",
    "torchsa.models.simulators.ledger": "torchsa.models.rollout.accounts",
    "torchsa.models.simulators.luck": "torchsa.models.rollout.control_variate",
    "torchsa.models.simulators.outcomes": "torchsa.models.rollout.outcomes",
    "torchsa.models.simulators.rollouts": "torchsa.models.simulators.sampler",
    "torchsa.models.simulators.systems": "torchsa.models.simulators.replications",
    "torchsa.models.stepping": "torchsa.models.gym.stepping",
    "torchsa.models.tabular": "torchsa.models.policies.tabular",
    "torchsa.models.walk": "torchsa.models.finite.trajectories",
    "torchsa.models.wildcards": "torchsa.models.formats.wildcards",
    "torchsa.trainers.black_box": "torchsa.trainers.blackbox.objective",
    "torchsa.trainers.board": "torchsa.trainers.running.event_files",
    "torchsa.trainers.calibrated": "torchsa.trainers.blackbox.adaptive_spsa",
    "torchsa.trainers.choices": "torchsa.models.adapting",
    "torchsa.trainers.cli.layout": "torchsa.models.formats.csv_layout",
    "torchsa.trainers.cli.regimes": "torchsa.trainers.series.regimes",
    "torchsa.trainers.cli.series": "torchsa.models.formats.csv_series",
    "torchsa.trainers.cli.tracking": "torchsa.trainers.series.tracking",
    "torchsa.trainers.comparison": "torchsa.trainers.control.comparison",
    "torchsa.trainers.control.recipes.window": "torchsa.trainers.control.losses.window",
    "torchsa.trainers.control.steppers.mirror_descent": (
        "torchsa.trainers.control.losses.mirror_descent"
    ),
    "torchsa.trainers.control.steppers.prices": "torchsa.trainers.control.losses.prices",
    "torchsa.trainers.control.steppers.proximal": "torchsa.trainers.control.losses.proximal",
    "torchsa.trainers.fallback": "torchsa.trainers.control.fallback",
    "torchsa.trainers.hmm.guesses": "torchsa.trainers.hmm.initialization",
    "torchsa.trainers.learner": "torchsa.trainers.control.learner",
    "torchsa.trainers.minimizing": "torchsa.trainers.blackbox.minimizing",
    "torchsa.trainers.natural": "torchsa.trainers.control.steppers.natural_gradient",
    "torchsa.trainers.plots": "torchsa.trainers.running.plots",
    "torchsa.trainers.policy_gradient": "torchsa.trainers.control.policy_gradient",
    "torchsa.trainers.pricing": "torchsa.trainers.control.steppers.lagrangian",
    "torchsa.trainers.q_learner": "torchsa.trainers.control.q_learner",
    "torchsa.trainers.q_learning": "torchsa.trainers.control.q_learning",
    "torchsa.trainers.roots": "torchsa.trainers.blackbox.roots",
    "torchsa.trainers.run": "torchsa.trainers.running.run",
    "torchsa.trainers.searching": "torchsa.trainers.blackbox.searching",
    "torchsa.trainers.terminal": "torchsa.trainers.running.terminal",
    "torchsa.trainers.training": "torchsa.trainers.control.training",
    "torchsa.trainers.trust_region": "torchsa.trainers.control.steppers.trust_region",
}
"""From each old path to the module that now does its job."""


class Redirect:
    """An import hook that answers for the paths in `MOVED`, and for no other.

    The old path gives the very same module as the new one, which is imported only then.
    """

    def find_spec(self, name: str, *_: object) -> ModuleSpec | None:
        if name not in MOVED:
            return None
        return ModuleSpec(name, self)  # type: ignore[arg-type]

    def create_module(self, spec: ModuleSpec) -> None:
        """The default placeholder will do, since `exec_module` replaces it."""

    def exec_module(self, placeholder: ModuleType) -> None:
        name = placeholder.__name__
        sys.modules[name] = importlib.import_module(MOVED[name])

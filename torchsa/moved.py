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
    "torchsa.models.formats.csv_header": "torchsa.models.csv.header",
    "torchsa.models.formats.csv_layout": "torchsa.models.csv.layout",
    "torchsa.models.formats.csv_numbers": "torchsa.models.csv.numbers",
    "torchsa.models.formats.csv_order": "torchsa.models.csv.order",
    "torchsa.models.formats.csv_probabilities": "torchsa.models.csv.probabilities",
    "torchsa.models.formats.csv_results": "torchsa.models.csv.results",
    "torchsa.models.formats.csv_rows": "torchsa.models.csv.rows",
    "torchsa.models.formats.csv_series": "torchsa.models.csv.series",
    "torchsa.models.formats.csv_times": "torchsa.models.csv.times",
    "torchsa.models.functions.captured": "torchsa.models.functions.jit.captured",
    "torchsa.models.functions.choices": "torchsa.models.functions.values.choices",
    "torchsa.models.functions.compiling": "torchsa.models.functions.jit.compiling",
    "torchsa.models.functions.draws": "torchsa.models.functions.jit.draws",
    "torchsa.models.functions.freezing": "torchsa.models.functions.jit.freezing",
    "torchsa.models.functions.inner": "torchsa.models.functions.jit.inner",
    "torchsa.models.functions.layouts": "torchsa.models.functions.values.layouts",
    "torchsa.models.functions.methods": "torchsa.models.functions.jit.methods",
    "torchsa.models.functions.naming": "torchsa.models.functions.values.naming",
    "torchsa.models.functions.stack": "torchsa.models.functions.jit.stack",
    "torchsa.models.functions.stream": "torchsa.models.functions.jit.stream",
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
    "torchsa.trainers.blackbox.adaptive_spsa": "torchsa.trainers.blackbox.searches.adaptive_spsa",
    "torchsa.trainers.blackbox.batches": "torchsa.trainers.blackbox.searches.batches",
    "torchsa.trainers.blackbox.frame": "torchsa.trainers.blackbox.searches.frame",
    "torchsa.trainers.blackbox.mixed": "torchsa.trainers.blackbox.searches.mixed",
    "torchsa.trainers.blackbox.outliers": "torchsa.trainers.blackbox.searches.outliers",
    "torchsa.trainers.blackbox.pacing": "torchsa.trainers.blackbox.searches.pacing",
    "torchsa.trainers.blackbox.probes": "torchsa.trainers.blackbox.searches.probes",
    "torchsa.trainers.blackbox.readings": "torchsa.trainers.blackbox.searches.readings",
    "torchsa.trainers.blackbox.reflection": "torchsa.trainers.blackbox.searches.reflection",
    "torchsa.trainers.blackbox.second_order": "torchsa.trainers.blackbox.searches.second_order",
    "torchsa.trainers.board": "torchsa.trainers.running.event_files",
    "torchsa.trainers.calibrated": "torchsa.trainers.blackbox.searches.adaptive_spsa",
    "torchsa.trainers.choices": "torchsa.models.adapting",
    "torchsa.trainers.cli.layout": "torchsa.models.csv.layout",
    "torchsa.trainers.cli.regimes": "torchsa.trainers.series.regimes",
    "torchsa.trainers.cli.series": "torchsa.models.csv.series",
    "torchsa.trainers.cli.tracking": "torchsa.trainers.series.tracking",
    "torchsa.trainers.comparison": "torchsa.trainers.control.comparison",
    "torchsa.trainers.control.contrasts": "torchsa.trainers.rules.contrasts",
    "torchsa.trainers.control.direct_search": "torchsa.trainers.rules.direct_search",
    "torchsa.trainers.control.imitation": "torchsa.trainers.control.starting.imitation",
    "torchsa.trainers.control.logs": "torchsa.trainers.control.q.logs",
    "torchsa.trainers.control.preparing": "torchsa.trainers.control.starting.preparing",
    "torchsa.trainers.control.q_learner": "torchsa.trainers.control.q.learner",
    "torchsa.trainers.control.q_learning": "torchsa.trainers.control.q.learning",
    "torchsa.trainers.control.recipes.window": "torchsa.trainers.control.losses.window",
    "torchsa.trainers.control.scaling": "torchsa.trainers.control.starting.scaling",
    "torchsa.trainers.control.steppers.mirror_descent": (
        "torchsa.trainers.control.losses.mirror_descent"
    ),
    "torchsa.trainers.control.steppers.prices": "torchsa.trainers.control.losses.prices",
    "torchsa.trainers.control.steppers.proximal": "torchsa.trainers.control.losses.proximal",
    "torchsa.trainers.control.tuning": "torchsa.trainers.rules.tuning",
    "torchsa.trainers.fallback": "torchsa.trainers.control.fallback",
    "torchsa.trainers.hmm.guesses": "torchsa.trainers.hmm.initialization",
    "torchsa.trainers.learner": "torchsa.trainers.control.learner",
    "torchsa.trainers.minimizing": "torchsa.trainers.blackbox.minimizing",
    "torchsa.trainers.natural": "torchsa.trainers.control.steppers.natural_gradient",
    "torchsa.trainers.plots": "torchsa.trainers.running.plots",
    "torchsa.trainers.policy_gradient": "torchsa.trainers.control.policy_gradient",
    "torchsa.trainers.pricing": "torchsa.trainers.control.steppers.lagrangian",
    "torchsa.trainers.q_learner": "torchsa.trainers.control.q.learner",
    "torchsa.trainers.q_learning": "torchsa.trainers.control.q.learning",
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

"""PPO for so many seconds, and the search of its settings."""

import importlib
import json
import pathlib

import parts_scorer
import scorer
from harness import table, two_at_a_time
from many_parts import SYSTEMS
from ppo_settings import STEPS, Settings

SMALL = {  # with the settings from which the search begins
    "lost-sales-4": Settings(horizon=100),
    "dual-sourcing": Settings(horizon=100, entropy=0.01, life=300),
    "criss-cross-heavy": Settings(horizon=1000, trace=10, life=10_000),
}
LARGE = {name: Settings(rate=1e-3, entropy=0, life=200) for name in list(SYSTEMS)[:7]}
LARGE |= dict.fromkeys(["knapsack-50", "flights-16"], Settings(1e-3, 200, 10, entropy=0.003))
SMALL_FACTORS = {"width": 0.5, "chains": 0.5, "epochs": 2, "rate": 3, "trace": 2}
SMALL_FACTORS |= {"entropy": 4, "horizon": 3}
LARGE_FACTORS = {"rate": 3, "trace": 0.5, "deviation": 0.5, "epochs": 2}
TRIAL_SECONDS = {"small": 12, "large": 8}
TIMED_UPDATES = 6
CHOSEN = pathlib.Path(__file__).with_name("ppo_settings.json")


def learner(name, peer):
    module = "ppo_parts" if name in LARGE else "ppo_jax" if peer == "rejax" else "ppo"
    return importlib.import_module(module).learn


def gap(name, rule, share):
    return (parts_scorer if name in LARGE else scorer).gap(name, rule, share)


def steps_in(seconds, name, peer, settings):
    """From the speed of a few updates, to two digits. A run then follows these, and no clock."""
    steps = settings.chains * STEPS * TIMED_UPDATES
    (first, _), (last, _) = learner(name, peer)(name, settings, 0, 1.5 * steps, [1 / 3, 1])
    return int(float(f"{seconds * steps / (last - first):.2g}"))


def chosen(name, peer):
    return Settings(**json.loads(CHOSEN.read_text())[f"{name} {peer}"])


def _search(job):
    """Each setting in turn is multiplied by its factor while that helps, or else divided."""
    name, peer = job
    seconds, gaps = TRIAL_SECONDS["large" if name in LARGE else "small"], {}

    def tried(settings):
        if settings not in gaps:
            steps = steps_in(seconds, name, peer, settings)
            ((_, rule),) = learner(name, peer)(name, settings, 0, steps, [1])
            gaps[settings] = gap(name, rule, 0.125)[0]
            print(*job, settings, f"{steps:,} steps: {gaps[settings]:.2%}", flush=True)
        return gaps[settings]

    best = first = (SMALL | LARGE)[name]
    for key, factor in (LARGE_FACTORS if name in LARGE else SMALL_FACTORS).items():
        for power in 1, -1:
            while True:
                value = getattr(best, key) * factor**power
                whole = key in ("width", "chains", "epochs")
                other = best._replace(**{key: max(1, int(value)) if whole else value})
                if other.trace < 1 or tried(other) >= tried(best):
                    break
                best = other
    return best, len(gaps), gaps[first], gaps[best]


def _searched(jobs):
    found = two_at_a_time(_search, jobs)
    settings = {" ".join(job): result[0]._asdict() for job, result in found.items()}
    CHOSEN.write_text(json.dumps(json.loads(CHOSEN.read_text()) | settings, indent=1) + "\n")
    for job, (best, trials, first, last) in found.items():
        yield job, best, trials, f"{first:.2%}", f"{last:.2%}"


def peer_settings():
    """The search of PPO's settings.

    Each peer's settings are searched on each problem, in trials of 12 seconds on one core, which
    our scorer judges. One setting after another is raised or lowered by a factor of 2 to 4 for as
    long as that helps. Both peers have two layers, a rate that falls to 0, 32 steps a chain
    between updates, and 8 minibatches. They get a help that we do not: observations and rewards are
    centred and scaled by their moments under the textbook rule.
    """
    jobs = [(name, peer) for name in SMALL for peer in ("rejax", "stable-baselines3")]
    rows = []
    for job, best, trials, *gaps in _searched(jobs):
        values = best.rate, 1 - 1 / best.horizon, 1 - 1 / best.trace, best.entropy
        cells = (f"{value:.4g}" for value in values)
        rows.append([*job, trials, *cells, best.chains, best.epochs, best.width, *gaps])
    settings = ["rate", "γ", "λ", "entropy", "chains", "epochs", "width"]
    return table(["problem", "peer", "trials", *settings, "first gap", "best"], rows)


def large_peer_settings():
    """The search of PPO's settings for many parts.

    The same search, in trials of 8 seconds, for stable-baselines3's PPO on the flat state. It gets
    more help from the tuned rule: its amounts are counted from the rule's means, in the rule's
    deviations, and its chains restart in states that the rule visits. A choice is masked.
    """
    parts_scorer.tune_rules()
    rows = []
    for (name, _), best, trials, *gaps in _searched(
        [(each, "stable-baselines3") for each in LARGE]
    ):
        cells = (f"{value:.3g}" for value in (best.rate, 1 - 1 / best.trace, best.deviation))
        rows.append([name, trials, *cells, best.epochs, *gaps])
    return table(
        ["system", "trials", "rate", "λ", "deviation", "epochs", "first gap", "best"], rows
    )


BENCHMARKS = [peer_settings, large_peer_settings]

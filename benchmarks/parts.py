"""Systems of many parts: the defaults beside a rule and PPO, and how they grow and carry over."""

import copy
import time

import numpy as np
import torch
from harness import in_new_process, resident, table, two_at_a_time
from many_parts import SYSTEMS, cross_dock, stores

from torchsa.models import SharedPolicy
from torchsa.trainers import PerturbationLoss, PerturbationSettings, train, tune_rule

SECONDS = 50
CHAINS = 64
LIFE = 256


def costs(system, act):
    """Of independent runs, by a plain loop on NumPy's own generators. Rewards are negated."""
    limit = system.members.get("time_limit")
    runs, warm_up, steps = (500, 0, limit) if limit else (40, 100, 800)
    rngs = [np.random.default_rng([7, run]) for run in range(runs)]
    start = system.start if callable(system.start) else lambda _: copy.deepcopy(system.start)
    states = dict(enumerate(map(start, rngs)))
    totals = np.zeros(runs)
    for now in range(warm_up + steps):
        actions = act(list(states.values())) if states else []
        for run, action in zip(list(states), actions, strict=True):
            states[run], cost, *ended = system.step(states[run], action, rngs[run])
            totals[run] += cost * (now >= warm_up)
            if any(ended):
                del states[run]
    return totals * (-1 if system.members.get("maximize") else 1) / (1 if limit else steps)


def rule_costs(system):
    x = None
    if system.x0:
        tuned = tune_rule(system.model(), system.rule, system.x0, bounds=system.bounds, seconds=10)
        x = tuned.x.tolist()
    return costs(system, lambda states: [system.rule(state, x) for state in states])


def excess(ours, theirs):
    shares = (ours - theirs) / abs(theirs.mean())
    return f"{shares.mean():+,.2%} ± {shares.std() / len(shares) ** 0.5:.2%}"


def ppo_act(model):
    """stable-baselines3's PPO on the flat state. Its actions are decoded as torchsa's are."""
    from gymnasium import spaces
    from stable_baselines3 import PPO
    from stable_baselines3.common.vec_env import VecEnv, VecNormalize

    space, parts = model.action_space, model.parts
    generator = torch.Generator().manual_seed(0)
    is_choice = space.size == 1 and space.score_size > 1 and not space.mask_size

    def decoded(chosen, states):
        chosen = torch.as_tensor(chosen).double()
        scores = parts.low + (parts.high - parts.low) * (chosen.view(len(states), -1) + 1) / 2
        return chosen[:, None] if is_choice else space.decode(scores, model.masks(states))

    class Batched(VecEnv):
        def reset(self):
            self.states, self.ages = model.reset(CHAINS, generator), torch.arange(CHAINS) * 0
            return self.states.numpy()

        def step_async(self, actions):
            self.actions = decoded(actions, self.states)

        def step_wait(self):
            step = model.apply(self.states, self.actions, model.noise(CHAINS, generator))
            self.ages += 1
            self.states = step.reached
            over = self.ages >= (model.time_limit or LIFE)
            over |= False if step.ended is None else step.ended
            infos = [{} for _ in range(CHAINS)]
            for row in over.nonzero()[:, 0].tolist():
                infos[row]["terminal_observation"] = self.states[row].numpy().copy()
                infos[row]["TimeLimit.truncated"] = not model.episodic
            if over.any():
                self.states[over], self.ages[over] = model.reset(int(over.sum()), generator), 0
            return self.states.numpy(), -step.costs[:, 0].numpy(), over.numpy(), infos

        def get_attr(self, *_, **__):
            return [None] * CHAINS

        set_attr = env_method = env_is_wrapped = close = get_attr

    actions = spaces.Box(-1, 1, (space.score_size,))
    observations = spaces.Box(-np.inf, np.inf, (model.observation_size,), np.float64)
    env = Batched(CHAINS, observations, spaces.Discrete(space.score_size) if is_choice else actions)
    env = VecNormalize(env)
    options = {"n_steps": 64, "batch_size": 512, "n_epochs": 4, "seed": 0, "device": "cpu"}
    ppo = PPO("MlpPolicy", env, policy_kwargs={"log_std_init": -1}, **options)
    began = time.perf_counter()
    ppo.learn(10**10, lambda *_: time.perf_counter() - began < SECONDS)

    def act(given):
        states = model.as_batch(given)
        chosen, _ = ppo.predict(env.normalize_obs(states.numpy()), deterministic=True)
        return model.as_actions(decoded(chosen, states))

    return act


def _entry(job):
    name, method = job
    system = SYSTEMS[name]()
    if method == "rule":
        found = rule_costs(system)
    elif method == "ppo":
        found = costs(system, ppo_act(system.model()))
    else:
        settings = PerturbationSettings(work=PerturbationSettings.work // 4)
        found = costs(system, train(system.model(), settings=settings, seconds=SECONDS).act)
    print(name, method, found.mean(), flush=True)
    return found


def many_parts():
    """Systems of many parts.

    How much more each method costs than a rule that knows the system's structure, whose parameters
    `tune_rule` has set. Each has one seed, and 50 seconds on one core. That is about a seventh of
    the default budget, so a batch has a quarter of the default `work`. PPO is stable-baselines3's,
    on the flat state with normalised inputs and rewards, and is not tuned. The scorer is a plain
    loop. The systems are in `benchmarks/many_parts.py`. The defaults were chosen on others of the
    first seven kinds, and on none like the last three.
    """
    jobs = [(name, method) for name in SYSTEMS for method in ("rule", "torchsa", "ppo")]
    found = two_at_a_time(_entry, jobs)
    rows = []
    for name, build in SYSTEMS.items():
        gaps = (excess(found[name, method], found[name, "rule"]) for method in ("torchsa", "ppo"))
        rows.append([name, build().rule_name, *gaps])
    return table(["system", "rule", "torchsa", "PPO"], rows)


def _batch_of(count):
    torch.set_num_threads(1)
    model = cross_dock(count).model()
    policy = SharedPolicy(model, seed=0)
    loss = PerturbationLoss(model, PerturbationSettings(most_pairs=16), seed=0)
    for _ in range(20):
        loss(policy)
    steps, began = loss.simulated_steps, time.perf_counter()
    for _ in range(40):
        loss(policy)
    micros = 1e6 * (time.perf_counter() - began) / (loss.simulated_steps - steps)
    return [count, sum(map(torch.numel, policy.parameters())), micros, round(resident("VmHWM"))]


def more_parts():
    """Ten times the parts.

    The cross-dock, in batches of 16 pairs on one core. A step includes the policy and the
    simulator. Memory is the peak of the whole process.
    """
    rows = [in_new_process(_batch_of, count)[0] for count in (50, 500)]
    return table(["parts", "weights", "microseconds a step", "MB"], rows)


def carrying_over():
    """From 10 stores to 50.

    How much more a policy costs on 50 stores than their tuned echelon base-stock rule. Training has
    30 seconds on two cores.
    """
    few, many = stores(10), stores(50)
    model, reference = many.model(), rule_costs(many)
    learned = train(few.model(), seconds=30)
    acts = {
        "learned on 10": model.controller(learned),
        "learned on 50": train(model, seconds=30).act,
    }
    return table(
        ["policy", "cost"], [[k, excess(costs(many, v), reference)] for k, v in acts.items()]
    )


BENCHMARKS = [many_parts, more_parts, carrying_over]

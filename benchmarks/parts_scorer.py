"""Costs on the systems of many parts, by a plain loop over a batch. All meet the same noise."""

import functools
import json
import pathlib

import numpy as np
import torch
from harness import two_at_a_time
from many_parts import SYSTEMS

from torchsa.models.rollout.acting import Actor
from torchsa.trainers import tune_rule

RUNS, WARM_UP, STEPS = 100, 100, 400
EPISODES = 1000
TUNED = pathlib.Path(__file__).with_name("parts_rules.json")


@functools.cache
def model(name):
    return SYSTEMS[name]().model()


def deciding(name, policy):
    """A module, or a rule of one state, as a function from rows of states to rows of actions."""
    return Actor(model(name), model(name).as_policy(policy), greedy=True).decide


def _tuned(name):
    system = SYSTEMS[name]()
    if system.x0:
        return tune_rule(model(name), system.rule, system.x0, bounds=system.bounds).x.tolist()


def tune_rules():
    """They are stored, since a clock stops `tune_rule`, and all must meet the same rule."""
    TUNED.write_text(json.dumps(two_at_a_time(_tuned, list(SYSTEMS)), indent=1) + "\n")


def tuned_rule(name):
    """A function of one state."""
    rule, x = SYSTEMS[name]().rule, json.loads(TUNED.read_text())[name]
    x = np.array(x or [0.0])
    return lambda state: rule(state, x)


@torch.no_grad()
def steps_of(name, rule):
    """For each step that counts: the runs that are still going, their states, and the `Step`."""
    system, generator = model(name), torch.Generator().manual_seed(7)
    runs = EPISODES if system.time_limit else RUNS
    going, states = torch.arange(runs), system.reset(runs, generator)
    for now in range(system.time_limit) if system.time_limit else range(-WARM_UP, STEPS):
        step = system.apply(states, rule(states), system.noise(runs, generator)[going])
        if now >= 0:
            yield going, states, step
        states = step.reached
        if step.ended is not None:
            going, states = going[~step.ended], states[~step.ended]
            if not len(going):
                return


def _totals(name, steps):
    totals = torch.zeros(EPISODES if model(name).time_limit else RUNS, dtype=torch.float64)
    for going, _, step in steps:
        totals[going] += step.costs[:, 0]
    return totals


@functools.cache
def under_rule(name):
    """The tuned rule's total in each run; and some of its states, actions and costs."""
    steps = list(steps_of(name, deciding(name, tuned_rule(name))))
    rows = ((states, step.actions, step.costs[:, 0]) for _, states, step in steps)
    columns = [torch.cat(column)[::7] for column in zip(*rows, strict=True)]
    return _totals(name, steps), *columns


def gap(name, rule, share=None):
    """The excess over the tuned rule, and its standard error."""
    theirs = under_rule(name)[0]
    shares = (_totals(name, steps_of(name, rule)) - theirs) / theirs.mean().abs()
    return shares.mean().item(), shares.std().item() / len(shares) ** 0.5

"""rejax's PPO, compiled whole by JAX together with the problem, which is written in JAX."""

import functools
import time

import jax
import jax.numpy as jnp
import numpy as np
import optax
import torch
from gymnax.environments import spaces
from ppo import allowed
from ppo_settings import MINIBATCHES, STEPS, Settings, units
from rejax import PPO
from scipy import stats

from torchsa.models.problems.standard import STANDARD


def _lost_sales(state, order, level):
    demand = (level > stats.poisson.cdf(np.arange(24), 5)).sum()  # quicker than JAX's own draw
    net = state[0] - demand
    stock = jnp.maximum(net, 0) + state[1]
    return jnp.stack([stock, state[2], state[3], order]), jnp.maximum(net, -9 * net)


def _dual_sourcing(state, orders, level):
    slow, fast = jnp.divmod(orders, 5)
    net = state[0] + fast - jnp.floor(5 * level)
    cost = 100 * slow + 110 * fast + jnp.maximum(5 * net, -495 * net)
    return jnp.stack([net + state[1], state[2], slow]), cost


def _criss_cross(jobs, action, level):
    event = (6.8 * level > np.array([0.9, 1.8, 3.8, 4.8])).sum()
    serves_last = (jobs[2] > 0) & ((action == 1) | (jobs[0] == 0))
    moves = (event == 2) & (jobs[0] > 0) & ~serves_last
    leaves = (event == 3) & (jobs[1] > 0)
    arrivals = jnp.stack([event == 0, moves, event == 1])
    departures = jnp.stack([moves, leaves, (event == 4) & serves_last])
    return jobs + arrivals - departures, jobs.sum()


PROBLEMS = {  # a step from one uniform number, and how many actions there are
    "lost-sales-4": (_lost_sales, 16),
    "dual-sourcing": (_dual_sourcing, 25),
    "criss-cross-heavy": (_criss_cross, 2),
}


class Endless:
    """In gymnax's form. It restarts at random, as `ppo.Batched` does."""

    default_params = None

    def __init__(self, name):
        self.name = name

    def action_space(self, _):
        return spaces.Discrete(PROBLEMS[self.name][1])

    def observation_space(self, _):
        return spaces.Box(-np.inf, np.inf, units(self.name).state_mean.shape)

    def reset(self, key, _):
        state = jnp.zeros_like(units(self.name).state_mean)
        return units(self.name).observe(state, jnp), state

    def step(self, key, state, action, settings):
        level, luck = jax.random.uniform(key, (2,))
        state, cost = PROBLEMS[self.name][0](state, action, level)
        state = state * (luck * settings.life > 1)
        scales = units(self.name)
        return scales.observe(state, jnp), state, scales.reward(cost, settings), False, {}


def _with_rate(state, rate):
    """rejax fixes its optimizers' rate, which must here fall."""
    optimizer = optax.chain(optax.clip(jnp.inf), optax.adam(rate))
    actor, critic = (part.replace(tx=optimizer) for part in (state.actor_ts, state.critic_ts))
    return state.replace(actor_ts=actor, critic_ts=critic)


@jax.jit
def _iterate(peer, state, now):
    peer = peer.replace(
        env_params=now,
        gamma=1 - 1 / now.horizon,
        gae_lambda=1 - 1 / now.trace,
        ent_coef=now.entropy,
    )
    after = peer.train_iteration(_with_rate(state, now.rate))
    return jax.tree.unflatten(jax.tree.structure(state), jax.tree.leaves(after))


@functools.cache
def _peer(name, chains, epochs, width, seed):
    """Other settings need no compiling of their own."""
    peer = PPO.create(
        env=Endless(name),
        num_envs=chains,
        num_steps=STEPS,
        num_minibatches=MINIBATCHES,
        num_epochs=epochs,
        agent_kwargs={"activation": "relu", "hidden_layer_sizes": (width, width)},
    )
    state = jax.jit(peer.init_state)(jax.random.PRNGKey(seed))
    return peer, jax.tree.map(lambda leaf: jnp.asarray(leaf, leaf.dtype), state)


def _rule(name, parameters):
    """The actor's likeliest actions, in torch, for the scorer."""
    simulator, layers = STANDARD[name].make(), parameters["params"]
    layers = [*layers["features"].values(), layers["action_logits"]]
    layers = [
        [torch.tensor(np.array(layer[key])) for key in ("bias", "kernel")] for layer in layers
    ]

    def rule(states):
        x = torch.from_numpy(units(name).observe(states.numpy()))
        for bias, kernel in layers[:-1]:
            x = torch.addmm(bias, x, kernel).relu_()
        chosen = torch.addmm(layers[-1][0], x, layers[-1][1]).argmax(1)
        if name == "dual-sourcing":
            return torch.stack([chosen // 5, chosen % 5], 1)
        return allowed(simulator, states, chosen)

    return rule


def learn(name, settings, seed, steps, shares):
    """After each share of the steps: the CPU seconds, and the likeliest actions as a rule."""
    peer, state = _peer(name, settings.chains, settings.epochs, settings.width, seed)
    settings = Settings(*map(float, settings))
    jax.block_until_ready(_iterate(peer, _iterate(peer, state, settings), settings))  # compiles

    found, taken, began = [], 0, time.process_time()
    for share in shares:
        while taken < share * steps:
            state = jax.block_until_ready(_iterate(peer, state, settings.at(taken / steps)))
            taken += peer.num_envs * STEPS
        found.append((time.process_time() - began, _rule(name, state.actor_ts.params)))
    return found

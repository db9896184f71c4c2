"""Turn a model of Stable-Baselines3 into a `Policy`. That library is never imported here."""

import copy
import math
from typing import Any

import numpy as np
import torch
from gymnasium import spaces
from torch import nn

from torchtpa.policies.actions import BoxHead
from torchtpa.policies.agents import Agent
from torchtpa.policies.observations import Moments
from torchtpa.policies.policy import Policy
from torchtpa.utils.errors import InputError

ACTIVATIONS = {
    nn.Tanh: "tanh",
    nn.ReLU: "relu",
    nn.LeakyReLU: "leaky_relu",
    nn.ELU: "elu",
    nn.SiLU: "silu",
}
# The copy's actions are compared with the model's on this many observations.
CHECKED = 64
REMEDY = "Write its actor as your own module, and pass that as agent=."


def is_sb3(thing: Any) -> bool:
    return any(kind.__module__.startswith("stable_baselines3") for kind in type(thing).__mro__)


def from_sb3(model: Any, vec_normalize: Any = None) -> Policy:
    """Return a `Policy` that acts as `model.predict(observation, deterministic=True)` does.

    Args:
        model: a PPO, A2C, SAC, TD3, DDPG or DQN model whose policy is made of linear layers.
        vec_normalize: the `VecNormalize` that it was trained under, by default the model's own.
            The policy then takes raw observations.

    Returns:
        A copy, which can be scored, saved, exported, and trained further with `init=`.

    Raises:
        InputError: if the model has a part that cannot be carried over, such as convolutions.

    Example:
        >>> import stable_baselines3, torchtpa
        >>> policy = torchtpa.from_sb3(stable_baselines3.PPO("MlpPolicy", "Pendulum-v1"))
        >>> len(torchtpa.evaluate(policy, "Pendulum-v1", episodes=2).returns)
        2
    """
    theirs = getattr(model, "policy", model)
    if not is_sb3(theirs) or not isinstance(theirs, nn.Module):
        raise InputError(f"Expected a model of Stable-Baselines3, not {type(model).__name__}.")
    if vec_normalize is None and hasattr(model, "get_vec_normalize_env"):
        vec_normalize = model.get_vec_normalize_env()
    layers, activation, squash = _read_layers(theirs)
    hidden = [layer.out_features for layer in layers[:-1]]
    agent = Agent("mlp" if hidden else "linear", hidden, activation, True, squash)
    policy = Policy(agent, theirs.observation_space, theirs.action_space)  # type: ignore[arg-type]
    ours: Any = policy.network
    if layers[0].in_features != ours.layers[0].in_features:
        raise InputError(f"This model's features are not its flat observations. {REMEDY}")
    for own, layer in zip(ours.layers, layers, strict=True):
        own.load_state_dict(layer.state_dict())
    head = policy.decoder.heads[0]
    if isinstance(head, BoxHead) and squash is None:  # Its outputs are in the action's own units.
        last = ours.layers[-1]
        last.weight.detach().div_(head.scale[:, None])
        last.bias.detach().sub_(head.offset).div_(head.scale)
    policy.normalizer.set_moments(_moments(policy, vec_normalize))
    _require_same_actions(policy, theirs, vec_normalize)
    return policy


def _read_layers(theirs: Any) -> tuple[list[nn.Linear], str, float | None]:
    """Return the actor's linear layers, the activation between them, and its squashing."""
    actor = getattr(theirs, "actor", getattr(theirs, "q_net", theirs))
    extractor = getattr(actor, "pi_features_extractor", actor.features_extractor)
    if hasattr(theirs, "mlp_extractor"):
        stages = theirs.mlp_extractor.policy_net, theirs.action_net
    else:
        stages = tuple(getattr(actor, n) for n in ("latent_pi", "mu", "q_net") if hasattr(actor, n))
    if list(extractor.parameters()) or hasattr(theirs, "lstm_actor") or not stages:
        raise InputError(f"Only a policy of linear layers, such as MlpPolicy, is read. {REMEDY}")
    parts = [p for stage in stages for p in stage.modules() if not isinstance(p, nn.Sequential)]
    last = max(place for place, part in enumerate(parts) if isinstance(part, nn.Linear))
    kinds = {type(part) for part in parts[:last]} - {nn.Linear}
    if len(kinds) > 1 or not kinds <= ACTIVATIONS.keys():
        known = ", ".join(kind.__name__ for kind in ACTIVATIONS)
        raise InputError(f"Between its layers there must be one of {known}. {REMEDY}")
    limit = min((p.max_val for p in parts[last:] if isinstance(p, nn.Hardtanh)), default=math.inf)
    layers = [part for part in parts if isinstance(part, nn.Linear)]
    return (
        layers,
        ACTIVATIONS[kinds.pop()] if kinds else "tanh",
        limit if theirs.squash_output else None,
    )


def _moments(policy: Policy, normalizer: Any) -> Moments:
    if normalizer is not None and not hasattr(normalizer, "normalize_obs"):
        raise InputError(f"vec_normalize must be a VecNormalize, not {type(normalizer).__name__}.")
    if normalizer is None or not normalizer.norm_obs:
        return policy.normalizer.moments.raw()
    space, found = policy.observation_space, normalizer.obs_rms
    if isinstance(space, spaces.Dict) and found.keys() != space.spaces.keys():
        raise InputError(f"Only some of this model's observations are normalised. {REMEDY}")
    parts = [found[key] for key in space.spaces] if isinstance(space, spaces.Dict) else [found]
    mean, variance = (
        np.hstack([getattr(p, name).ravel() for p in parts]) for name in ("mean", "var")
    )
    count = max(1, round(parts[0].count))
    return Moments(count, mean, count * (variance + normalizer.epsilon), float(normalizer.clip_obs))


@torch.no_grad()
def _require_same_actions(policy: Policy, theirs: Any, normalizer: Any) -> None:
    space, wrong = copy.deepcopy(policy.observation_space), 0
    space.seed(0)
    was_training = theirs.training
    for observation in (space.sample() for _ in range(CHECKED)):
        seen = observation if normalizer is None else normalizer.normalize_obs(observation)
        wanted = theirs.predict(seen, deterministic=True)[0]
        wrong += not np.allclose(policy.act(observation), wanted, rtol=1e-3, atol=1e-3)
    theirs.train(was_training)
    if wrong > 1:  # Rounding can decide a near tie between two discrete actions.
        raise InputError(f"A copy of this model's layers does not act as it does. {REMEDY}")

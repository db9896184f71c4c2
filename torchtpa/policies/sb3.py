"""Turn a model of Stable-Baselines3 into a `Policy`. That library is never imported here."""

import copy
import inspect
import math
from typing import Any

import numpy as np
import torch
from gymnasium import spaces
from torch import nn

from torchtpa.policies.actions import BoxHead
from torchtpa.policies.agents import Agent
from torchtpa.policies.export import typical_observations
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
# The copy's actions are compared with the model's on this many observations of each kind.
CHECKED = 64
NO_CLIP = 1e30  # An infinite one would mean that observations are not normalised at all.
REMEDY = "Write its actor as your own module, and pass that as agent=."


def is_sb3(thing: Any) -> bool:
    return any(kind.__module__.startswith("stable_baselines3") for kind in type(thing).__mro__)


def from_sb3(model: Any, vec_normalize: Any = None) -> Policy:
    """Return a `Policy` that acts as `model.predict(observation, deterministic=True)` does.

    Args:
        model: a PPO, MaskablePPO, A2C, SAC, TD3, DDPG, DQN or QR-DQN model with linear layers.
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
    try:
        policy = _copied(theirs, vec_normalize)
        wrong = _disagreements(policy, model, vec_normalize)
    except InputError:
        raise
    except Exception as error:  # A model may have any parts and wrappers.
        raise InputError(
            f"This model has a part or a wrapper that cannot be carried over ({error}). {REMEDY}"
        ) from error
    if wrong > 1:  # Rounding can decide a near tie between two discrete actions.
        raise InputError(f"A copy of this model's layers does not act as it does. {REMEDY}")
    policy.masked = "action_masks" in inspect.signature(model.predict).parameters
    return policy


@torch.no_grad()
def _copied(theirs: Any, vec_normalize: Any) -> Policy:
    layers, activation, squash = _read_layers(theirs)
    hidden = [layer.out_features for layer in layers[:-1]]
    agent = Agent("mlp" if hidden else "linear", hidden, activation, True, squash)
    policy = Policy(agent, theirs.observation_space, theirs.action_space)
    ours: Any = policy.network
    if layers[0].in_features != ours.layers[0].in_features:
        raise InputError(f"This model's features are not its flat observations. {REMEDY}")
    for own, layer in zip(ours.layers, layers, strict=True):
        for parameter, values in ((own.weight, layer.weight), (own.bias, layer.bias)):
            # QR-DQN has an output for each quantile of each action, and acts by their mean.
            parameter.copy_(values.reshape(-1, *parameter.shape).mean(0))
    if theirs.normalize_images and _is_image(policy.observation_space):
        ours.layers[0].weight.div_(255)
    head = policy.decoder.heads[0]
    if isinstance(head, BoxHead) and squash is None:  # Its outputs are in the action's own units.
        scale = head.scale.where(head.scale > 0, 1)  # An action with equal bounds is fixed.
        ours.layers[-1].weight.div_(scale[:, None])
        ours.layers[-1].bias.sub_(head.offset).div_(scale)
    policy.normalizer.set_moments(_moments(policy, vec_normalize))
    return policy


def _is_image(space: Any) -> bool:
    if not (isinstance(space, spaces.Box) and len(space.shape) == 3 and space.dtype == np.uint8):
        return False
    return bool((space.low == 0).all() and (space.high == 255).all())


def _read_layers(theirs: Any) -> tuple[list[nn.Linear], str, float | None]:
    """Return the actor's linear layers, the activation between them, and its squashing."""
    parts_that_act = (getattr(theirs, name, None) for name in ("actor", "q_net", "quantile_net"))
    actor = next((part for part in parts_that_act if part is not None), theirs)
    extractor = getattr(actor, "pi_features_extractor", actor.features_extractor)
    if hasattr(theirs, "mlp_extractor"):
        stages = theirs.mlp_extractor.policy_net, theirs.action_net
    else:
        names = "latent_pi", "mu", "q_net", "quantile_net"
        stages = tuple(getattr(actor, name) for name in names if hasattr(actor, name))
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
    clip = min(float(normalizer.clip_obs), NO_CLIP)
    return Moments(count, mean, count * (variance + normalizer.epsilon), clip)


@torch.no_grad()
def _disagreements(policy: Policy, model: Any, normalizer: Any) -> int:
    """Count the observations on which the copy acts otherwise than the model's `predict`."""
    theirs, space = getattr(model, "policy", model), copy.deepcopy(policy.observation_space)
    space.seed(0)
    observations = [space.sample() for _ in range(CHECKED)]
    observations += typical_observations(policy, CHECKED, 0) + _met_in_training(model, normalizer)
    wrong, was_training = 0, theirs.training
    for observation in observations:
        seen = observation if normalizer is None else normalizer.normalize_obs(observation)
        wanted = theirs.predict(seen, deterministic=True)[0]
        wrong += not np.allclose(policy.act(observation), wanted, rtol=1e-3, atol=1e-3)
    theirs.train(was_training)
    return wrong


def _met_in_training(model: Any, normalizer: Any) -> list[Any]:
    """Return raw observations from the model's buffer, so that its environment is not disturbed."""
    rollouts, replay = (getattr(model, name, None) for name in ("rollout_buffer", "replay_buffer"))
    buffer = replay if rollouts is None else rollouts
    if buffer is None or not buffer.size():
        return []

    def rows(table: np.ndarray, space: Any) -> np.ndarray:
        table = table if buffer.full else table[: buffer.size()]
        flat = table.reshape(-1, *space.shape)
        return flat[:: math.ceil(len(flat) / CHECKED)].astype(space.dtype)

    space, stored = model.observation_space, buffer.observations
    if isinstance(space, spaces.Dict):
        columns = zip(*(rows(stored[key], part) for key, part in space.items()), strict=True)
        found = [dict(zip(space, row, strict=True)) for row in columns]
    else:
        found = list(rows(stored, space))
    is_normalised = buffer is rollouts and normalizer is not None
    return list(map(normalizer.unnormalize_obs, found)) if is_normalised else found

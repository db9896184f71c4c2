"""Tune all of distilgpt2's blocks for a reward on the text that it writes. Needs `transformers`.

The reward counts cheerful words in a sampled continuation, so it has no gradient. Each prompt of a
batch tests a mutation of its own. It takes a quarter of an hour on one core.
"""

import argparse
import itertools
import random
import re
from typing import Any

import torch
from torch import Tensor
from transformers import AutoModelForCausalLM, AutoTokenizer

import torchtpa

MODEL = "distilbert/distilgpt2"
CHEERFUL = {
    *("good", "great", "happy", "love", "loved", "nice", "fun", "best", "beautiful", "amazing"),
    *("wonderful", "excellent", "perfect", "fantastic", "awesome", "excited", "glad", "well"),
}
THINGS = (
    "movie food hotel book weather game music trip party show meal day city room story house team "
    "class night car"
)
OPENINGS = [
    "I think the {} was",
    "They said the {} is",
    "We felt the {} was",
    "And then the {} got",
]
BATCH, NEW_TOKENS, HELD_OUT = 32, 3, 5  # the last counts things


class Writer:
    def __init__(self) -> None:
        self.tokenizer: Any = AutoTokenizer.from_pretrained(MODEL, padding_side="left")
        self.tokenizer.pad_token = self.tokenizer.eos_token
        self.model: Any = AutoModelForCausalLM.from_pretrained(MODEL).eval()
        self.model.requires_grad_(False).transformer.h.requires_grad_(True)  # 42 million weights

    def continuations(self, prompts: list[str]) -> list[str]:
        tokens = self.tokenizer(prompts, padding=True, return_tensors="pt")
        written = self.model.generate(
            **tokens,
            max_new_tokens=NEW_TOKENS,
            do_sample=True,
            pad_token_id=self.tokenizer.eos_token_id,
        )
        return list(self.tokenizer.batch_decode(written[:, tokens.input_ids.shape[1] :]))

    def rewards(self, prompts: list[str]) -> Tensor:
        """Count the different cheerful words in each prompt's continuation."""
        words = (re.findall("[a-z]+", text.lower()) for text in self.continuations(prompts))
        return torch.tensor([float(len(CHEERFUL.intersection(own))) for own in words])


def prompts_about(things: list[str]) -> list[str]:
    return [opening.format(thing) for opening, thing in itertools.product(OPENINGS, things)]


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--minutes", type=float, default=15.0)
    parser.add_argument("--seed", type=int, default=0)
    flags = parser.parse_args()
    torch.manual_seed(flags.seed)
    random.seed(flags.seed)
    writer, things = Writer(), THINGS.split()
    new, training = prompts_about(things[:HELD_OUT]) * 20, prompts_about(things[HELD_OUT:])

    def report(when: str) -> None:
        rewards = writer.rewards(new)
        error = rewards.std() / len(rewards) ** 0.5
        print(f"{when}: {rewards.mean():.2f} ± {error:.2f} cheerful words after new prompts")
        print(f"  {new[0]}{writer.continuations(new[:1])[0]!r}")

    report("Before")
    torchtpa.optimize_module(
        writer.model,
        lambda model: writer.rewards(random.sample(training, BATCH)),
        maximize=True,
        max_seconds=60 * flags.minutes,
        seed=flags.seed,
        progress=True,
    )
    report("After")

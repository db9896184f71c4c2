"""Tune a language model for a reward that a program checks. It needs `transformers`.

The reward counts the cheerful words that the model writes, so it has no gradient. This takes about
four minutes of one core. With --lora it tunes adapters, and needs `peft`. Under torchrun, the
processes share the search.
"""

import argparse
import itertools
import os
import random
import re
from typing import Any

import torch
from torch import Tensor, distributed
from transformers import AutoModelForCausalLM, AutoTokenizer

import torchtpa

CHEERFUL = {
    *("good", "great", "happy", "love", "loved", "nice", "fun", "best", "beautiful", "amazing"),
    *("wonderful", "excellent", "perfect", "fantastic", "awesome", "excited", "glad", "well"),
}
THINGS = (
    *("movie", "food", "hotel", "book", "weather", "game", "music", "trip", "party", "show"),
    *("meal", "day", "city", "room", "story", "house", "team", "class", "night", "car"),
)
OPENINGS = "I think the {} was", "They said that the {} is", "The {} was", "And then the {} got"
BATCH, NEW_TOKENS, HELD_OUT = 32, 3, 5  # The last counts the things that training never sees.


def open_model(name: str, lora: bool) -> Any:
    """Return the model with its embeddings frozen, or with adapters as all that is not frozen."""
    model: Any = AutoModelForCausalLM.from_pretrained(name, dtype=torch.float32).eval()
    if lora:
        from peft import LoraConfig, get_peft_model

        model = get_peft_model(model, LoraConfig(r=8, target_modules="all-linear")).eval()
    model.get_input_embeddings().requires_grad_(False)
    head = model.get_output_embeddings().requires_grad_(False)
    # Given a slice, a frozen layer multiplies row by row, which takes many times as long.
    head.register_forward_pre_hook(lambda _, inputs: inputs[0].contiguous())
    return model


def continuations(model: Any, tokenizer: Any, prompts: list[str]) -> list[str]:
    tokens = tokenizer(prompts, padding=True, return_tensors="pt")
    options = {"max_new_tokens": NEW_TOKENS, "pad_token_id": tokenizer.pad_token_id}
    written = model.generate(**tokens, **options, do_sample=False)
    return list(tokenizer.batch_decode(written[:, tokens.input_ids.shape[1] :]))


def cheer(texts: list[str]) -> Tensor:
    """Count the different cheerful words in each text."""
    words = (re.findall("[a-z]+", text.lower()) for text in texts)
    return torch.tensor([float(len(CHEERFUL.intersection(own))) for own in words])


def prompts_about(things: tuple[str, ...]) -> list[str]:
    return [opening.format(thing) for opening, thing in itertools.product(OPENINGS, things)]


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--model", default="HuggingFaceTB/SmolLM2-135M-Instruct")
    parser.add_argument("--evaluations", type=int, default=200)
    parser.add_argument("--lora", action="store_true")
    parser.add_argument("--out", default="runs/cheerful")
    flags = parser.parse_args()
    if "RANK" in os.environ:  # torchrun sets this.
        distributed.init_process_group("gloo")
    rank = int(os.environ.get("RANK", 0))

    torch.manual_seed(0)  # All processes must build the same adapters,
    random.seed(rank)  # and draw different prompts.
    tokenizer: Any = AutoTokenizer.from_pretrained(flags.model, padding_side="left")
    tokenizer.pad_token = tokenizer.pad_token or tokenizer.eos_token
    model = open_model(flags.model, flags.lora)
    new, training = prompts_about(THINGS[:HELD_OUT]), prompts_about(THINGS[HELD_OUT:])

    def rewards(model: Any) -> Tensor:
        return cheer(continuations(model, tokenizer, random.sample(training, BATCH)))

    before = continuations(model, tokenizer, new)
    torchtpa.optimize_module(
        model,
        rewards,
        maximize=True,
        max_evals=flags.evaluations,
        seed=0,
        process_group=distributed.group.WORLD,  # This is None without torchrun.
        progress=True,
    )
    if rank == 0:
        after = continuations(model, tokenizer, new)
        for prompt, old, text in zip(new, before, after, strict=True):
            print(f"{prompt} ...{old!r} is now {text!r}")
        print(f"Cheerful words: {cheer(before).mean():.2f} before, {cheer(after).mean():.2f} after")
        model.save_pretrained(flags.out)


if __name__ == "__main__":
    main()

"""Two rewards on the text that distilgpt2 writes, each with prompts for training and for a test."""

import re
from collections.abc import Callable
from typing import Any, NamedTuple

import torch
from torch import Tensor

MODEL = "distilbert/distilgpt2"
CHEERFUL = {
    *("good", "great", "happy", "love", "loved", "nice", "fun", "best", "beautiful", "amazing"),
    *("wonderful", "excellent", "perfect", "fantastic", "awesome", "excited", "glad", "well"),
}
GLOOMY = {
    *("bad", "terrible", "awful", "horrible", "poor"),
    *("wrong", "worst", "disappointing", "sad", "boring"),
}
THINGS = (
    *("movie", "food", "hotel", "book", "weather", "game", "music", "trip", "party", "show"),
    *("meal", "day", "city", "room", "story", "house", "team", "class", "night", "car"),
)
OPENINGS = "I think the {} was", "They said the {} is", "We felt the {} was", "And then the {} got"
PRAISE = "Great", "Nice", "Perfect", "Amazing", "Wonderful", "Excellent", "Awesome", "Beautiful"
BLAME = "Bad", "Poor", "Sad", "Wrong", "Sorry", "Shame", "Waste", "Fail"


class Task(NamedTuple):
    training: list[str]
    test: list[str]
    tokens: int  # how many the model writes
    reward: Callable[[str, set[str]], float]  # of a prompt, and the words that follow it
    evaluations: int


def cheerful(prompt: str, words: set[str]) -> float:
    return len(words & CHEERFUL)


def agreeing(prompt: str, words: set[str]) -> float:
    """Give 1 for praise after praise, and for blame after blame."""
    is_praise = prompt.split("!")[0].strip() in PRAISE
    right, wrong = (CHEERFUL, GLOOMY) if is_praise else (GLOOMY, CHEERFUL)
    return bool(words & right) and not words & wrong


def _about(things: tuple[str, ...]) -> list[str]:
    return [opening.format(thing) for thing in things for opening in OPENINGS]


def _verdicts(which: slice, things: tuple[str, ...]) -> list[str]:
    firsts = PRAISE[which] + BLAME[which]
    return [f" {first}! The {thing} was" for first in firsts for thing in things]


TASKS = {
    "cheerful words": Task(_about(THINGS[5:]), _about(THINGS[:5]), 3, cheerful, 200),
    "agreeing": Task(
        _verdicts(slice(3, None), THINGS), _verdicts(slice(3), THINGS[:12]), 2, agreeing, 600
    ),
}


class Writer:
    """distilgpt2 on a task. Only its blocks, which have 42 million weights, are tuned."""

    def __init__(self, task: Task, dtype: torch.dtype) -> None:
        from transformers import AutoModelForCausalLM, AutoTokenizer

        self.task = task
        self.tokenizer: Any = AutoTokenizer.from_pretrained(MODEL, padding_side="left")
        self.tokenizer.pad_token = self.tokenizer.eos_token
        self.model: Any = AutoModelForCausalLM.from_pretrained(MODEL, dtype=dtype).eval()
        self.model.requires_grad_(False).transformer.h.requires_grad_(True)
        # Given a slice, a frozen layer multiplies row by row, which takes many times as long.
        self.model.lm_head.register_forward_pre_hook(lambda _, inputs: inputs[0].contiguous())

    def write(self, prompts: list[str], samples: bool = False) -> Tensor:
        """Return the tokens of each prompt and its continuation."""
        tokens = self.tokenizer(prompts, padding=True, return_tensors="pt")
        options = {"max_new_tokens": self.task.tokens, "min_new_tokens": self.task.tokens}
        return self.model.generate(
            **tokens, **options, do_sample=samples, pad_token_id=self.tokenizer.eos_token_id
        )

    def judge(self, prompts: list[str], written: Tensor) -> Tensor:
        texts = self.tokenizer.batch_decode(written[:, -self.task.tokens :])
        words = (set(re.findall("[a-z]+", text.lower())) for text in texts)
        return torch.tensor(list(map(self.task.reward, prompts, words)), dtype=torch.float32)

    def rewards(self, prompts: list[str]) -> Tensor:
        return self.judge(prompts, self.write(prompts))

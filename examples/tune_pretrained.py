"""Tune a pretrained sentence encoder for accuracy, which has no gradient. Needs `transformers`.

The task is to tell a character's kind from its name: "greek question mark" should lie nearest
"punctuation". Names and answers are from the Unicode database, which comes with Python.
"""

import argparse
import random
import sys
import unicodedata
from collections.abc import Callable
from typing import Any

import torch
from torch import nn
from transformers import AutoModel, AutoTokenizer

import torchtpa

MODEL = "sentence-transformers/all-MiniLM-L6-v2"
KINDS = {
    "Lu": "uppercase",
    "Ll": "lowercase",
    "Nd": "number",
    "Po": "punctuation",
    "Sm": "mathematics",
    "Mn": "accent",
}
TRAINING, HELD_OUT = 25, 200  # characters of each kind
DIRECTIONS, EVALUATIONS = 100, 1000
Score = Callable[[Any], float]


def load(seed: int) -> tuple[nn.Module, Score, Score]:
    """The model's last layer, and its accuracy on training and on held-out characters."""
    tokenizer, model = AutoTokenizer.from_pretrained(MODEL), AutoModel.from_pretrained(MODEL)
    layer = model.eval().encoder.layer[-1]
    layer.attention.requires_grad_(False)  # which leaves 1.2 million weights to search
    training, held_out = [], []
    for kind, category in enumerate(KINDS):
        found = [c for c in map(chr, range(sys.maxunicode)) if unicodedata.category(c) == category]
        chosen = random.Random(seed).sample(found, TRAINING + HELD_OUT)
        examples = [(unicodedata.name(character).lower(), kind) for character in chosen]
        training += examples[:TRAINING]
        held_out += examples[TRAINING:]

    def scorer(examples: list[tuple[str, int]]) -> Score:
        names, kinds = zip(*examples, strict=True)
        tokens = tokenizer([*KINDS.values(), *names], padding=True, return_tensors="pt")
        real = tokens.attention_mask.bool()
        # What comes before the searched weights never changes, so it is computed once.
        inputs = []
        hook = layer.intermediate.register_forward_pre_hook(lambda _, x: inputs.append(x[0][real]))
        with hook, torch.no_grad():
            model(**tokens)

        def accuracy(layer: Any) -> float:
            words = layer.feed_forward_chunk(inputs[0])
            texts = torch.zeros(len(real), words.shape[1]).index_add(0, real.nonzero()[:, 0], words)
            labels, items = nn.functional.normalize(texts).split([len(KINDS), len(names)])
            return float(((items @ labels.T).argmax(1) == torch.tensor(kinds)).float().mean())

        return accuracy

    return layer, scorer(training), scorer(held_out)


def tune(layer: nn.Module, accuracy: Score, sigma: float, seed: int) -> None:
    torchtpa.optimize_module(
        layer, accuracy, sigma, subspace=DIRECTIONS, maximize=True, max_evals=EVALUATIONS, seed=seed
    )


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--sigma", type=float, default=0.01)
    parser.add_argument("--seed", type=int, default=0)
    flags = parser.parse_args()
    layer, training, held_out = load(flags.seed)
    print(f"Before: {training(layer):.1%} right in training, {held_out(layer):.1%} held out")
    tune(layer, training, flags.sigma, flags.seed)
    print(f"After:  {training(layer):.1%} right in training, {held_out(layer):.1%} held out")

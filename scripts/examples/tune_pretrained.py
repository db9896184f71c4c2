"""Tune a pretrained sentence encoder for accuracy, which has no gradient. Needs `transformers`.

The task is to sort emoji into topics by their names: "tropical fish" should lie nearest "animal".
Unicode keeps related emoji in runs, and those give the right answers.
"""

import argparse
import random
import unicodedata
from collections.abc import Callable
from typing import Any

import torch
from torch import nn
from transformers import AutoModel, AutoTokenizer

import torchtpa

MODEL = "sentence-transformers/all-MiniLM-L6-v2"
TOPICS = {  # the first and last code points of each run
    "animal": [(0x1F400, 0x1F43F), (0x1F980, 0x1F9AE)],
    "clothing": [(0x1F451, 0x1F462), (0x1F97B, 0x1F97F), (0x1F9E2, 0x1F9E6)],
    "emotion": [(0x1F600, 0x1F637)],
    "food": [(0x1F345, 0x1F37F), (0x1F950, 0x1F96F)],
    "office": [(0x1F4BA, 0x1F4DD)],
    "place": [(0x1F3D4, 0x1F3F0)],
    "sport": [(0x1F3BD, 0x1F3D3), (0x1F93A, 0x1F94F)],
    "transport": [(0x1F680, 0x1F6A8)],
    "weather": [(0x1F300, 0x1F32C)],
}
DIRECTIONS, EVALUATIONS = 100, 1000
Score = Callable[[Any], float]


def load(seed: int) -> tuple[nn.Module, Score, Score]:
    """The model's last layer, and its accuracy on each of two random halves of the emoji."""
    tokenizer, model = AutoTokenizer.from_pretrained(MODEL), AutoModel.from_pretrained(MODEL)
    layer = model.eval().encoder.layer[-1]
    layer.attention.requires_grad_(False)  # which leaves 1.2 million weights to search
    emoji = [
        (unicodedata.name(chr(code)).lower(), topic)
        for topic, runs in enumerate(TOPICS.values())
        for first, last in runs
        for code in range(first, last + 1)
    ]
    random.Random(seed).shuffle(emoji)

    def scorer(examples: list[tuple[str, int]]) -> Score:
        names, topics = zip(*examples, strict=True)
        tokens = tokenizer([*TOPICS, *names], padding=True, return_tensors="pt")
        real = tokens.attention_mask.bool()
        # What comes before the searched weights never changes, so it is computed once.
        inputs = []
        hook = layer.intermediate.register_forward_pre_hook(lambda _, x: inputs.append(x[0][real]))
        with hook, torch.no_grad():
            model(**tokens)

        def accuracy(layer: Any) -> float:
            words = layer.feed_forward_chunk(inputs[0])
            texts = torch.zeros(len(real), words.shape[1]).index_add(0, real.nonzero()[:, 0], words)
            labels, items = nn.functional.normalize(texts).split([len(TOPICS), len(names)])
            return float(((items @ labels.T).argmax(1) == torch.tensor(topics)).float().mean())

        return accuracy

    return layer, scorer(emoji[::2]), scorer(emoji[1::2])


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

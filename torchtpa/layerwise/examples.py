"""Find out, by experiment, in which layers the rows are the examples of the loss."""

import random
from collections.abc import Mapping, Sequence

import torch

from torchtpa.layerwise.blocks import Block, Layer
from torchtpa.layerwise.mutations import BATCH_FIRST, BATCH_LAST, ExampleMutations
from torchtpa.layerwise.noise import NoiseTable
from torchtpa.layerwise.passes import Passes

# The test's mutations have the first size, and then the second if the loss ignores those.
SIZES = (2.0, 30.0)
# The other examples' losses may change by this share of the mutated examples' change.
LEAK = 1e-4


def find_layouts(
    passes: Passes, layers: Sequence[Layer], examples: int, table: NoiseTable, most_calls: float
) -> dict[Block, str]:
    """Return the layers in which each example can have its own mutation, with their layouts.

    Half of the examples are mutated, and the others' losses must then stay as they were. A layer
    that cannot be tested within `most_calls` is left out.
    """
    end = passes.count + most_calls
    for layout in (BATCH_FIRST, BATCH_LAST):
        everywhere = dict.fromkeys(layers, layout)
        if layers and _is_separate(passes, everywhere, examples, table):  # type: ignore[arg-type]
            return everywhere  # type: ignore[return-value]
    found: dict[Block, str] = {}
    for layer in reversed(layers):  # The last ones are the likeliest to pass.
        for layout in (BATCH_FIRST, BATCH_LAST):
            if passes.count < end and _is_separate(passes, {layer: layout}, examples, table):
                found[layer] = layout
                break
    return found


def _is_separate(
    passes: Passes, layouts: Mapping[Block, str], examples: int, table: NoiseTable
) -> bool:
    chosen = torch.zeros(examples, dtype=torch.bool, device="cpu")
    chosen[random.Random(0).sample(range(examples), examples // 2)] = True
    for size in SIZES:
        sizes = {layer: size * layer.unit for layer in layouts}
        mutation = ExampleMutations(sizes, layouts, table, "layouts", ridge=1.0)
        mutation.only = chosen
        mutated, plain = passes.play(mutation, (1, 0)).cpu()
        if len(plain) != examples:
            return False
        change = (mutated - plain).where(plain.isfinite(), 0).abs()
        inside, outside = change[chosen].nan_to_num(0, 0), change[~chosen]
        if change.any():
            return bool(outside.max() <= LEAK * inside.mean())
    return False

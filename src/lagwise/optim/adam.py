"""Adam (Kingma and Ba, 2015) for a population: torch's own, with a schedule and minibatches.

Adam works element by element, so members never mix. Weight decay is part of the loss, as under the
other optimisers, and is not decoupled.
"""

import math
from collections.abc import Iterator

import numpy as np
import torch
from torch.optim.lr_scheduler import LambdaLR
from torch.optim.optimizer import ParamsT
from torch.utils.data import Sampler

WARM_UP = 0.05
# The steps between two reports of progress.
STEPS_PER_ROUND = 50


def scheduled_adam(
    params: ParamsT, learning_rate: float, warm_up: float, steps: float
) -> tuple[torch.optim.Adam, LambdaLR]:
    """The rate rises for `warm_up` steps, and falls along a cosine to zero at `steps`."""

    def factor(step: int) -> float:
        share = min((step + 0.5) / steps, 1)
        return min((step + 0.5) / warm_up, 1) * (1 + math.cos(math.pi * share)) / 2

    optimizer = torch.optim.Adam(params, learning_rate, betas=(0.9, 0.99), fused=True)
    return optimizer, LambdaLR(optimizer, factor)


def deal_rows(rows: int, batch_size: int, seed: int) -> list[torch.Tensor]:
    """Random minibatches, dealt once: gathering them anew would cost a fifth of each step."""
    order = torch.from_numpy(np.random.default_rng(seed).permutation(rows))
    return [part.sort().values for part in order.tensor_split(-(-rows // batch_size))]


class BatchOrder(Sampler[int]):
    """Passes over `batches` minibatches, each pass in a new order, cut into epochs of `steps`.

    It depends on the seed and the epoch alone, so a resumed run takes the same batches.
    """

    def __init__(self, batches: int, seed: int, steps: int | None = None) -> None:
        self.batches = batches
        self.seed = seed
        self.steps = steps or batches
        self.epoch = 0

    def set_epoch(self, epoch: int) -> None:
        self.epoch = epoch

    def __len__(self) -> int:
        return self.steps

    def __iter__(self) -> Iterator[int]:
        first, skipped = divmod(self.epoch * self.steps, self.batches)
        passes = range(first, first - (-(skipped + self.steps) // self.batches))
        orders = [np.random.default_rng([self.seed, n]).permutation(self.batches) for n in passes]
        # A generator, since on resuming Lightning makes the iterator before it sets the epoch.
        yield from np.concatenate(orders)[skipped : skipped + self.steps].tolist()

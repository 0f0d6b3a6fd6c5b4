"""A user's own networks, one for each step, behind the interface of a population."""

from collections.abc import Callable, Sequence

import torch
from torch import Tensor, nn

from lagwise.core.errors import LagwiseError
from lagwise.optim.population import Group


class OwnNetworks(nn.Module):
    """`network` builds a module from its number of inputs. `counts` is each one's training rows."""

    counts: Tensor
    decays: Tensor

    def __init__(
        self, network: Callable[[int], nn.Module], groups: Sequence[Group], counts: Sequence[int]
    ) -> None:
        super().__init__()
        if isinstance(network, nn.Module) or not callable(network):
            raise LagwiseError(
                "network must build a new module for each step, as in "
                "network=lambda inputs: torch.nn.Linear(inputs, 1)."
            )
        self.network, self.groups = network, list(groups)
        self.steps = nn.ModuleList(network(len(group.columns)) for group in groups)
        self.register_buffer("counts", torch.tensor(counts, dtype=torch.float32))
        self.register_buffer("decays", torch.tensor([g.decay for g in groups]), persistent=False)

    def members(self, x: Tensor, groups: slice = slice(None)) -> Tensor:
        """The predictions in a population's shape, (steps, 1, 1, rows)."""
        results = []
        for group, module in zip(self.groups[groups], list(self.steps)[groups], strict=True):
            result = module(x[:, group.columns])
            if result.numel() != x.shape[0]:
                raise LagwiseError(
                    f"A network must give one value for each row; for {len(x)} rows it gave the "
                    f"shape {tuple(result.shape)}."
                )
            results.append(result.reshape(1, 1, -1))
        return torch.stack(results)

    def forward(self, x: Tensor, groups: slice = slice(None)) -> Tensor:
        return self.members(x, groups)[:, 0, 0].T

    def squared_weights(self) -> Tensor:
        """Each network's sum of squared weights. Vectors, such as biases, are left out."""
        zero = self.counts.new_zeros(())
        sums = [
            sum((p.square().sum() for p in module.parameters() if p.ndim > 1), zero)
            for module in self.steps
        ]
        return torch.stack(sums)[:, None]

    def parameter_groups(self) -> list[dict]:
        """For an optimiser: each network as a member of its own."""
        return [
            {"params": [p for p in module.parameters() if p.requires_grad], "member": True}
            for module in self.steps
        ]

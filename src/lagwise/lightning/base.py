"""Networks that a Trainer can step."""

import math
from collections.abc import Callable, Mapping, Sequence
from dataclasses import asdict
from functools import partial
from typing import Any

import torch
from lightning.pytorch import LightningModule
from torch import Tensor, nn
from torch.nn.functional import huber_loss, mse_loss

from lagwise.core.errors import LagwiseError
from lagwise.evaluation.metrics import MAE
from lagwise.lightning.datamodule import Batch
from lagwise.lightning.preselection import Preselection
from lagwise.optim import Adam, Optimizer
from lagwise.optim.population import ALL, Group, GroupedModule, Objective, Population
from lagwise.optim.rounds import RoundOptimizer
from lagwise.settings import OPTIMIZERS, component


class AdamInRounds(Adam):
    """Takes a batch of all rows, and draws many minibatches from it in each step of the Trainer.

    That is far quicker than a step of the Trainer for each.
    """


_OPTIMIZERS = OPTIMIZERS | {"adam_in_rounds": AdamInRounds}
# Stands in a checkpoint for a user's own network or loss, which is code and cannot be saved.
OWN = "own"


class OwnNetworks(GroupedModule):
    """A user's own networks, one for each step. `network` builds one from its number of inputs."""

    def __init__(self, network: Callable[[int], nn.Module], groups: Sequence[Group]) -> None:
        if isinstance(network, nn.Module) or not callable(network):
            raise LagwiseError(
                "network must build a new module for each step, as in "
                "network=lambda inputs: torch.nn.Linear(inputs, 1)."
            )
        super().__init__(groups)
        # Before the modules are added, since they keep their own precision.
        self.float()
        self.network = network
        self.steps = nn.ModuleList(network(len(group.columns)) for group in groups)

    def members(self, x: Tensor, groups: slice = ALL) -> Tensor:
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

    def squared_weights(self) -> Tensor:
        """Each network's sum of squared weights. Vectors, such as biases, are left out."""
        zero = self.counts.new_zeros(())
        sums = [
            sum((p.square().sum() for p in module.parameters() if p.ndim > 1), zero)
            for module in self.steps
        ]
        return torch.stack(sums)[:, None]


class BaseHead(LightningModule):
    """Trains a population on one batch of all rows, logs its losses, and keeps it in checkpoints.

    Args:
        masks: A fitted `Preselection`.
        optimizer: The name of an optimiser, or an object of `lagwise.optim`.
        seed: Seeds what the optimiser draws at random.
        population: The networks. Without them, a subclass builds its own.
    """

    strategy: str
    # Appended to the names that a logger gets, where several heads share one.
    curve = ""
    # A typical member's training loss at the end of the last epoch.
    loss = math.nan

    # A `Population`, or `OwnNetworks`.
    networks: Any
    # Of a batch of all rows, which never changes. Gathering its columns takes time.
    _whole: Objective | None = None

    def __init__(
        self,
        masks: Preselection | Mapping[str, Any],
        optimizer: str | Optimizer | Mapping[str, Any],
        seed: int,
        population: Population | None = None,
    ) -> None:
        super().__init__()
        if isinstance(masks, Preselection):
            masks = masks.to_dict()
        elif not isinstance(masks, Mapping):
            raise LagwiseError(f"masks must be a fitted Preselection; got {type(masks).__name__}.")
        self.masks = Preselection.from_dict(masks)
        self.optimizer = component("optimizer", optimizer, _OPTIMIZERS, Optimizer)
        if population is not None:
            self.networks = population
        self.automatic_optimization = False
        self.own_loss: Callable[[Tensor, Tensor], Tensor] | None = None
        self._epoch_losses: list[Tensor] = []
        names = {kind: name for name, kind in _OPTIMIZERS.items()}
        if not isinstance(optimizer, str):
            optimizer = {"name": names.get(type(self.optimizer))} | asdict(self.optimizer)
        self.save_hyperparameters({"optimizer": optimizer, "seed": int(seed)}, logger=False)

    def forward(self, x: Tensor) -> Tensor:
        """Map a batch `x` of (rows, candidates) to standardised forecasts, (rows, steps)."""
        return self.networks(self.inputs(x))

    def inputs(self, x: Tensor) -> Tensor:
        """All that the networks may read for a batch `x`: here, the batch itself."""
        return x

    def point(self, forecast: Tensor) -> Tensor:
        """The point forecasts, (rows, steps), in a `forecast` that `forward` gave."""
        return forecast

    def configure_optimizers(self) -> Any:
        """Returns the torch optimiser."""
        optimizer = self.optimizer.build(self._trained(), self.hparams["seed"], self._endless)
        optimizer.moving = self._moving
        return optimizer

    def training_step(self, batch: Batch, batch_index: int = 0) -> Tensor:
        """Train on a `batch`, number `batch_index`, and return the members' summed loss."""
        x, y = self.inputs(batch[0]), batch[1]
        losses = self._losses(x, y) if self.automatic_optimization else self._round(x, y)
        self._epoch_losses.append(losses.detach().clone())
        return losses.sum()

    def on_train_epoch_end(self) -> None:
        # Once an epoch, since logging costs as much as a small step.
        if self._epoch_losses:
            self.record("train_loss", torch.stack(self._epoch_losses).nanmean(), 1)
            self.loss = float(self._epoch_losses[-1].cpu().nanmedian())
            self._epoch_losses.clear()

    def on_train_start(self) -> None:
        self._whole = None

    def on_train_end(self) -> None:
        self._whole = None

    def on_train_batch_end(self, *_: Any) -> None:
        if not self._endless and self.progress >= 1:
            self.trainer.should_stop = True

    @property
    def progress(self) -> float:
        """The share of the optimiser's own `iterations` that is behind it."""
        (optimizer,) = self.trainer.optimizers
        if not isinstance(optimizer, RoundOptimizer):
            return self.global_step / self.optimizer.iterations
        return 1.0 if optimizer.finished else optimizer.iteration / self.optimizer.iterations

    def error(self, forecast: Tensor, truth: Tensor) -> Tensor:
        """The mean error of a `forecast` where the `truth` is observed, under this head's loss."""
        observed = truth.isfinite()
        forecast, truth = forecast[observed], truth[observed].to(forecast)
        if not len(truth):
            return forecast.sum()
        if self.own_loss is not None:
            return self.own_loss(forecast, truth).mean()
        huber = getattr(self.networks, "settings", self.hparams).get("huber")
        if huber is None:
            return mse_loss(forecast, truth)
        return 2 * huber_loss(forecast, truth, delta=huber)

    def record(self, name: str, value: Tensor, weight: int) -> None:
        """Log a `value` under `name`, as an epoch's mean in which this batch has a `weight`."""
        shared = self.trainer.world_size > 1
        log = partial(self.log, on_step=False, on_epoch=True, batch_size=weight, sync_dist=shared)
        log(name, value, prog_bar=True, logger=False if self.curve else None)
        if self.curve:
            log(name + self.curve, value)

    def on_save_checkpoint(self, checkpoint: dict[str, Any]) -> None:
        """Add what rebuilds this head, as plain values that no logger needs to see."""
        networks = self.networks
        saved = checkpoint["hyper_parameters"]
        saved |= {"masks": self.masks.to_dict(), "network": OWN}
        if isinstance(networks, Population):
            groups = list(map(list, networks.groups))
            saved["network"] = {"kind": networks.kind, "groups": groups} | networks.settings
        checkpoint |= self._wiring

    def on_load_checkpoint(self, checkpoint: dict[str, Any]) -> None:
        """Refuse weights that were trained on other inputs, since their shapes may well fit."""
        masks = checkpoint.get("hyper_parameters", {}).get("masks")
        rewired = any(checkpoint.get(name, value) != value for name, value in self._wiring.items())
        if (masks and not self.masks._matches(masks)) or rewired:
            raise LagwiseError(
                "This checkpoint's networks read other inputs than this head's, or the same in "
                "another order. Build the head with load_from_checkpoint(path), on the class that "
                "saved it, which restores its masks."
            )

    @property
    def _wiring(self) -> dict[str, Any]:
        """The columns of x that each network reads, those of y that it forecasts, and how."""
        wiring = [[group.columns, group.targets] for group in self.networks.groups]
        return {"wiring": wiring, "strategy": self.strategy}

    @property
    def _built_in(self) -> bool:
        """Whether the gradients that are written out by hand apply."""
        return self.own_loss is None and isinstance(self.networks, Population)

    @property
    def _endless(self) -> bool:
        """Whether the Trainer alone decides when training ends."""
        return isinstance(self.hparams["optimizer"], str)

    @property
    def _moving(self) -> bool:
        """Whether the networks' inputs change as they train."""
        return False

    def _trained(self) -> Any:
        """The parameters, as an optimiser takes them."""
        if isinstance(self.networks, Population):
            return self.networks.parameters()
        return [
            {"params": [p for p in module.parameters() if p.requires_grad], "member": True}
            for module in self.networks.steps
        ]

    def _losses(self, x: Tensor, y: Tensor) -> Tensor:
        """Each member's. A user's own networks and loss are plain torch, open to torch.compile."""
        if self._built_in:
            return self._built_in_losses(x, y)
        networks = self.networks
        errors = [
            torch.stack([self.error(member, y[:, group.targets[0]]) for member in members[:, 0]])
            for group, members in zip(networks.groups, networks.members(x), strict=True)
        ]
        decay = (networks.decays / networks.counts)[:, None]
        return torch.stack(errors) + decay * networks.squared_weights()

    # torch.compile cannot follow compiled loops, NumPy records or Lightning's own bookkeeping.
    @torch.compiler.disable
    def _built_in_losses(self, x: Tensor, y: Tensor) -> Tensor:
        return self.networks.losses(self.networks.objective(x, y))

    @torch.compiler.disable
    def _round(self, x: Tensor, y: Tensor) -> Tensor:
        trainer: Any = self.trainer
        batches = (
            len(trainer.train_dataloader.dataset)
            if trainer.datamodule is not None
            else trainer.num_training_batches
        )
        if batches != 1:
            raise LagwiseError(
                "lbfgs and lm need all training rows in one batch. Give the DataModule "
                'batch_size=None, or use optimizer="adam".'
            )
        optimizer: Any = self.optimizers()
        losses, objective = partial(self._losses, x, y), None
        if self._built_in:
            if self._whole is None or self._moving:
                self._whole = self.networks.objective(x, y)
            objective = self._whole.take(optimizer.running)
            losses = partial(self.networks.losses, objective, optimizer.running)

        # It runs many times in a step, so it must not log.
        def closure() -> Tensor:
            values = losses()
            self.manual_backward(values.sum())
            return values

        return optimizer.step(closure=closure, objective=objective)

    @torch.compiler.disable
    def _score(self, part: str, forecast: Tensor, truth: Tensor) -> Tensor:
        """Log a batch's loss and MAE, weighted in the epoch's means by its observed truths."""
        error = self.error(forecast, truth)
        observed = int(truth.isfinite().sum())
        # Not a submodule: its float64 totals would follow the head's precision and device.
        mae = (
            MAE()(self.point(forecast).detach().cpu(), truth.cpu()) if observed else torch.zeros(())
        )
        self.record(f"{part}_loss", error, observed)
        self.record(f"{part}_mae", mae.to(self.device, torch.float32), observed)
        return error

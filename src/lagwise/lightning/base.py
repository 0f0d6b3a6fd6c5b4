"""Networks that a Trainer can step."""

import math
from collections.abc import Callable, Mapping
from dataclasses import asdict, dataclass
from typing import Any

import torch
from lightning.pytorch import LightningModule
from torch import Tensor, nn

from lagwise.core.errors import LagwiseError
from lagwise.evaluation.metrics import MAE
from lagwise.lightning.datamodule import Batch
from lagwise.lightning.own_networks import OwnNetworks
from lagwise.lightning.preselection import Preselection
from lagwise.optim import Adam, Optimizer
from lagwise.optim.population import Objective, Population
from lagwise.optim.rounds import RoundOptimizer
from lagwise.settings.components import OPTIMIZERS, component


@dataclass(frozen=True)
class AdamInRounds(Adam):
    """Takes a batch of all rows, and draws many minibatches from it in each step of the Trainer.

    That is far quicker than a step of the Trainer for each.
    """


_OPTIMIZERS = OPTIMIZERS | {"adam_in_rounds": AdamInRounds}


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

    networks: Population | OwnNetworks

    def __init__(
        self,
        masks: Preselection | Mapping[str, Any],
        optimizer: str | Optimizer | Mapping[str, Any],
        seed: int,
        population: Population | None = None,
    ) -> None:
        super().__init__()
        if not isinstance(masks, Preselection | Mapping):
            raise LagwiseError(f"masks must be a fitted Preselection; got {type(masks).__name__}.")
        self.masks = Preselection.from_dict(
            masks if isinstance(masks, Mapping) else masks.to_dict()
        )
        self.optimizer = component("optimizer", optimizer, _OPTIMIZERS, Optimizer)
        if population is not None:
            self.networks = population
        self.automatic_optimization = False
        self._whole: Objective | None = None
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
        return self._mean_error(forecast, truth) if len(truth) else forecast.sum()

    def record(self, name: str, value: Tensor, weight: int) -> None:
        """Log a `value` under `name`, as an epoch's mean in which this batch has a `weight`."""
        mean: dict[str, Any] = {"on_step": False, "on_epoch": True, "batch_size": weight}
        mean["sync_dist"] = self.trainer.world_size > 1
        self.log(name, value, prog_bar=True, logger=False if self.curve else None, **mean)
        if self.curve:
            self.log(name + self.curve, value, **mean)

    def on_save_checkpoint(self, checkpoint: dict[str, Any]) -> None:
        """Add what rebuilds this head, as plain values that no logger needs to see."""
        networks, network = self.networks, None
        if isinstance(networks, Population):
            groups = [list(group) for group in networks.groups]
            network = {"kind": networks.kind, "groups": groups} | networks.settings
        checkpoint["hyper_parameters"] |= {"masks": self.masks.to_dict(), "network": network}
        checkpoint["wiring"], checkpoint["strategy"] = self._wiring, self.strategy

    def on_load_checkpoint(self, checkpoint: dict[str, Any]) -> None:
        """Refuse weights that were trained on other inputs, since their shapes may well fit."""
        masks = checkpoint.get("hyper_parameters", {}).get("masks")
        same_masks = masks is None or self.masks._matches(masks)
        expected = {"wiring": self._wiring, "strategy": self.strategy}
        if not same_masks or any(
            checkpoint.get(name, value) != value for name, value in expected.items()
        ):
            raise LagwiseError(
                "This checkpoint's networks read other inputs than this head's, or the same in "
                "another order. Build the head with load_from_checkpoint(path), on the class that "
                "saved it, which restores its masks."
            )

    @property
    def _wiring(self) -> list[list[list[int]]]:
        """The columns of x that each network reads, and those of y that it forecasts."""
        return [[group.columns, group.targets] for group in self.networks.groups]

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
        if isinstance(self.networks, OwnNetworks):
            return self.networks.parameter_groups()
        return self.networks.parameters()

    def _mean_error(self, forecast: Tensor, truth: Tensor) -> Tensor:
        huber = getattr(self.networks, "settings", self.hparams).get("huber")
        if huber is None:
            return nn.functional.mse_loss(forecast, truth)
        return 2 * nn.functional.huber_loss(forecast, truth, delta=huber)

    # torch.compile cannot follow compiled loops, NumPy records or Lightning's own bookkeeping.
    @torch.compiler.disable
    def _losses(self, x: Tensor, y: Tensor) -> Tensor:
        return self._loss_function(x, y)[0]()

    def _loss_function(
        self, x: Tensor, y: Tensor, running: Tensor | None = None
    ) -> tuple[Callable[[], Tensor], Any]:
        """A function that gives each member's loss, and the objective behind it if there is one."""
        networks: Any = self.networks
        objective = self._whole or networks.objective(x, y)
        # A batch of all rows never changes, and gathering its columns takes time.
        self._whole = None if self.automatic_optimization or self._moving else objective
        objective = objective if running is None else objective.take(running)
        return lambda: networks.losses(objective, running), objective

    @torch.compiler.disable
    def _round(self, x: Tensor, y: Tensor) -> Tensor:
        if self.trainer.datamodule is None:  # type: ignore[attr-defined]
            whole = self.trainer.num_training_batches == 1
        else:
            whole = len(self.trainer.train_dataloader.dataset) == 1  # type: ignore[union-attr]
        if not whole:
            raise LagwiseError(
                "lbfgs and lm need all training rows in one batch. Give the DataModule "
                'batch_size=None, or use optimizer="adam".'
            )
        optimizer: Any = self.optimizers()
        losses, objective = self._loss_function(x, y, optimizer.optimizer.running)

        # It runs many times in a step, so it must not log.
        def closure() -> Tensor:
            values = losses()
            self.manual_backward(values.sum())
            return values

        return optimizer.step(closure=closure, objective=objective)

    @torch.compiler.disable
    def _score(self, part: str, forecast: Tensor, truth: Tensor) -> Tensor:
        """Log a batch's loss and MAE, weighted in the epoch's means by its observed truths."""
        error, observed = self.error(forecast, truth), int(truth.isfinite().sum())
        # Not a submodule: its float64 totals would follow the head's precision and device.
        mae = MAE()(forecast.detach().cpu(), truth.cpu()) if observed else torch.zeros(())
        self.record(f"{part}_loss", error, observed)
        self.record(f"{part}_mae", mae.to(self.device, torch.float32), observed)
        return error

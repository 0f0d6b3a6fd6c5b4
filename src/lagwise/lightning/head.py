"""A head for each strategy: a network for each step, built for a DataModule and its masks."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass, replace
from functools import cached_property
from importlib import import_module
from itertools import islice
from typing import TYPE_CHECKING, Any

import numpy as np
import torch
from lightning.pytorch import Trainer
from torch import Tensor, nn

from lagwise.core.errors import LagwiseError, naming_typos, require_number, warn
from lagwise.data.panel import Origins
from lagwise.features.matrix import Design
from lagwise.forecasting.pipelines import (
    Pipeline,
    Recursive,
    StepModel,
    Stepwise,
    earlier_forecasts,
)
from lagwise.lightning.base import OWN, AdamInRounds, BaseHead, OwnNetworks
from lagwise.lightning.datamodule import Batch, Batches, WindowDataModule
from lagwise.lightning.preselection import Preselection
from lagwise.models import MLP
from lagwise.models.mixture_training import MixturePopulation
from lagwise.models.networks.mlp import LEAST_HUBER
from lagwise.models.networks.network import MIDDLE, PROBABILITIES
from lagwise.models.networks.population import NetworkPopulation
from lagwise.models.networks.quantile import Quantile
from lagwise.models.networks.quantile_population import QuantilePopulation, quantile_loss
from lagwise.optim import Adam, LevenbergMarquardt, Optimizer
from lagwise.optim.population import Group, GroupedModule, Population
from lagwise.regression.model import Predictor
from lagwise.regression.problem import Problem

if TYPE_CHECKING:
    import lagwise

POPULATIONS = {
    kind.kind: kind for kind in (NetworkPopulation, MixturePopulation, QuantilePopulation)
}
# The learning-rate finder is scored on so many minibatches.
SCORED_BATCHES = 16


class RateSearch:
    """One run of Lightning's learning-rate finder, from the start of its training to `end`.

    The finder suggests the rate at which `change in loss / change in rate` is lowest. At a rate of
    1e-7, the least difference between two minibatches wins that. So a head reports its loss on
    fixed `batches` instead.
    """

    def __init__(self, trainer: Trainer) -> None:
        move, convert = trainer.strategy.batch_to_device, trainer.precision_plugin.convert_input
        first = islice(trainer.train_dataloader or (), SCORED_BATCHES)
        self.batches: list[Batch] = [move(convert(batch)) for batch in first]
        # The finder sets its own number of steps, but a limit on epochs would end it at tiny rates.
        self._loop, self._max_epochs = trainer.fit_loop, trainer.max_epochs
        self._loop.max_epochs = -1

    @staticmethod
    def is_running(trainer: Any) -> bool:
        # Lightning has no public sign of it, but swaps the callbacks for one of its own.
        return any(type(callback).__name__ == "_LRCallback" for callback in trainer.callbacks)

    def end(self) -> None:
        self._loop.max_epochs = self._max_epochs


class Head(BaseHead):
    """Trains a small network for each step, on the inputs that its mask keeps.

    It logs `train_loss`, the members' mean loss with their weight decay; `val_loss` and
    `test_loss`, the mean error of its forecasts under that loss; and `val_mae` and `test_mae`,
    their mean absolute error. All are on the standardised scale.

    Args:
        masks: A fitted `Preselection`.
        neurons: The hidden tanh neurons of each network.
        weight_decay: The lambda of `mean error + lambda * |weights|^2 / rows`.
        optimizer: "adam", "lbfgs" or "lm", which train for as long as the Trainer says; or an
            object of `lagwise.optim`, which also stops it after its own `iterations`. All but Adam
            need a DataModule with `batch_size=None`.
        learning_rate: The peak of the schedule of "adam". An `Adam` object brings its own.
        restarts: Random starts of each network, whose forecasts are averaged.
        skip: Whether a linear path joins the inputs to the output.
        huber: Errors beyond this many standard deviations count linearly. None squares them all.
        network: Builds a module of your own from the number of a step's inputs. The module maps
            (rows, inputs) to one value a row. A ready population is also taken.
        loss: Your own `loss(forecast, truth)`, on one step's observed rows.
        seed: Seeds the starting weights of the built-in networks.

    Examples:
        >>> import lightning as L
        >>> from lagwise import load_laser
        >>> from lagwise.lightning import DirectHead, Preselection, WindowDataModule
        >>> data = WindowDataModule(load_laser()[:500], lags=8, horizon=2)
        >>> head = DirectHead(Preselection().fit(data), neurons=4)
        >>> L.Trainer(max_epochs=2, barebones=True).fit(head, datamodule=data)
        >>> head.to_forecaster(data).predict()["step"].tolist()
        [1, 2]
    """

    _population_type: type[Population] = NetworkPopulation

    @naming_typos
    def __init__(
        self,
        masks: Preselection | Mapping[str, Any],
        neurons: int = 16,
        weight_decay: float = 0.1,
        optimizer: str | Optimizer | Mapping[str, Any] = "adam",
        *,
        learning_rate: float = 0.01,
        restarts: int = 3,
        skip: bool = True,
        huber: float | None = None,
        network: Callable[[int], nn.Module] | nn.Module | Mapping[str, Any] | None = None,
        loss: Callable[[Tensor, Tensor], Tensor] | None = None,
        seed: int = 0,
    ) -> None:
        super().__init__(masks, optimizer, seed)
        # Without a design, the weights and the counts of rows are about to come from a checkpoint.
        fitted = masks if isinstance(masks, Preselection) else self.masks
        self.selector = fitted.selector
        require_number("weight_decay", weight_decay)
        require_number("neurons", neurons)
        require_number("restarts", restarts)
        if huber is not None:
            require_number("huber", huber, least=LEAST_HUBER)
        self.model = MLP(neurons, float(weight_decay), skip, restarts, huber=huber)
        self.model.check()
        if network == OWN:
            raise LagwiseError(
                "This checkpoint is of a network of your own. Give it again: "
                "load_from_checkpoint(path, network=...)."
            )
        if loss == OWN:
            warn(["The head had a loss of your own. Unless you pass loss=, it squares errors."])
        self.own_loss = None if loss == OWN else loss
        if isinstance(self.optimizer, Adam) and not self._endless:
            learning_rate = self.optimizer.learning_rate
        plain = {
            "neurons": int(neurons),
            "weight_decay": float(weight_decay),
            "learning_rate": float(learning_rate),
            "restarts": int(restarts),
            "skip": skip,
            "huber": None if huber is None else float(huber),
        }
        self.save_hyperparameters(plain, logger=not isinstance(network, Population))
        self.networks = self._networks(network, fitted.design)
        if isinstance(self.optimizer, LevenbergMarquardt) and not self._built_in:
            raise LagwiseError(
                "optimizer=lm needs the built-in networks and loss. Use lbfgs or adam."
            )
        in_rounds = isinstance(self.optimizer, AdamInRounds)
        self.automatic_optimization = isinstance(self.optimizer, Adam) and not in_rounds
        self._search: RateSearch | None = None
        self._checked: set[int] = set()
        # How long it has trained, which is how long a backtest trains a network of the user's.
        self.iterations = 0
        self._places = [target for group in self.networks.groups for target in group.targets]

    @property
    def learning_rate(self) -> float:
        """The peak of Adam's schedule. Lightning's learning-rate finder sets it."""
        return self.hparams["learning_rate"]

    @learning_rate.setter
    def learning_rate(self, rate: float) -> None:
        if not self.automatic_optimization:
            warn(["This head's optimizer takes no learning rate, so setting one has no effect."])
        self.hparams["learning_rate"] = float(rate)
        # As a callback, the finder runs after the schedule was built.
        for config in self._trainer.lr_scheduler_configs if self._trainer else ():
            config.scheduler.base_lrs = [rate] * len(config.scheduler.optimizer.param_groups)

    def configure_optimizers(self) -> Any:
        """Returns the torch optimiser, and for Adam its schedule."""
        if not self.automatic_optimization:
            return super().configure_optimizers()
        settings = replace(self.optimizer, learning_rate=self.learning_rate)
        steps = self.trainer.estimated_stepping_batches if self._endless else settings.iterations
        # Under mixed precision, Lightning will not clip the gradients of a fused optimiser.
        fused = not self.trainer.precision.endswith("mixed")
        adam, rates = settings.for_loader(self._trained(), steps, fused)
        return {"optimizer": adam, "lr_scheduler": {"scheduler": rates, "interval": "step"}}

    def setup(self, stage: str) -> None:
        self._checked.clear()
        self._end_search()

    def on_train_start(self) -> None:
        super().on_train_start()
        self._check_loader(self.trainer.train_dataloader)
        if self.automatic_optimization and RateSearch.is_running(self.trainer):
            self._search = RateSearch(self.trainer)

    def training_step(self, batch: Batch, batch_index: int = 0) -> Tensor:
        """Train on a `batch`, number `batch_index`, and return the members' summed loss."""
        loss = super().training_step(batch, batch_index)
        if self._search is None:
            return loss
        with torch.no_grad():
            fixed = [self._losses(self.inputs(x), y) for x, y in self._search.batches]
        # The gradient is this batch's, and the value that of the fixed batches.
        return loss - loss.detach() + torch.stack(fixed).mean(dim=0).sum()

    def on_train_batch_end(self, *arguments: Any) -> None:
        if self._search is None:
            super().on_train_batch_end(*arguments)

    def on_train_end(self) -> None:
        super().on_train_end()
        (optimizer,) = self.trainer.optimizers
        self.iterations = getattr(optimizer, "iteration", self.global_step)
        self._end_search()

    def on_validation_start(self) -> None:
        self._check_loader(self.trainer.val_dataloaders)

    def on_test_start(self) -> None:
        self._check_loader(self.trainer.test_dataloaders)

    def validation_step(self, batch: Batch, batch_index: int = 0) -> Tensor | None:
        """Log `val_loss` and `val_mae` on a `batch`, number `batch_index`, and return the loss."""
        return self._score("val", self(batch[0]), batch[1][:, self._places])

    def test_step(self, batch: Batch, batch_index: int = 0) -> Tensor | None:
        """Log `test_loss` and `test_mae` on a `batch`, number `batch_index`; return the loss."""
        return self._score("test", self(batch[0]), batch[1][:, self._places])

    def predict_step(self, batch: Batch, batch_index: int = 0) -> Tensor:
        """Forecast a `batch`, number `batch_index`, as (series, steps) in the table's units."""
        return self._predict(*batch)

    def to_forecaster(self, data: WindowDataModule) -> "lagwise.Forecaster":
        """The trained networks as an ordinary fitted `Forecaster`.

        Args:
            data: The DataModule that they were trained on. Its validation part, if it has one,
                gives the prediction intervals.

        Returns:
            A forecaster that predicts after the end of the whole table. It can be saved unless the
            networks are your own.
        """
        self._require_fit_on(data)
        # By name, since the estimator is built on the heads, and they must load without it.
        return import_module("lagwise.app.export").to_forecaster(self, data)

    def pipeline(self, data: WindowDataModule, steps: tuple[StepModel, ...]) -> Pipeline:
        """How the models of its `steps` forecast from the series of `data`, under this strategy."""
        return Stepwise(data.design.inputs.outputs, data.design.inputs, steps)

    def on_save_checkpoint(self, checkpoint: dict[str, Any]) -> None:
        super().on_save_checkpoint(checkpoint)
        saved = checkpoint["hyper_parameters"]
        saved["loss"] = None if self.own_loss is None else OWN
        if self.automatic_optimization and not self._endless:
            saved["optimizer"] = saved["optimizer"] | {"learning_rate": self.learning_rate}
        for name in [name for name in checkpoint["state_dict"] if name.startswith("own_loss.")]:
            del checkpoint["state_dict"][name]

    def on_load_checkpoint(self, checkpoint: dict[str, Any]) -> None:
        super().on_load_checkpoint(checkpoint)
        if self.automatic_optimization:
            self.iterations = checkpoint.get("global_step", 0)
        if isinstance(self.own_loss, nn.Module):
            checkpoint["state_dict"] |= self.own_loss.state_dict(prefix="own_loss.")

    def groups(self) -> list[Group]:
        """A network for each row of the mask, as its arguments describe them."""
        return [
            Group(columns.tolist(), [row], self.hparams["neurons"], self.hparams["weight_decay"])
            for row, columns in enumerate(self.masks.columns())
        ]

    def _starting_problem(self, design: Design) -> Problem:
        return design.problem

    @torch.compiler.disable
    def _predict(self, x: Tensor, pairs: Tensor) -> Tensor:
        data = _data_of(self.trainer.predict_dataloaders)
        if data is None or pairs.is_floating_point():
            raise LagwiseError(
                "predict takes the DataModule, or its predict_dataloader(). For other batches, "
                "head(x) gives standardised forecasts."
            )
        self._require_fit_on(data)
        places = tuple(range(len(self._places)))
        step = StepModel(places, np.arange(x.shape[1]), _HeadPredictor(self, x), ())
        origins = Origins(*pairs.cpu().numpy().T)
        forecast = self.pipeline(data, (step,)).forecast(data.panel, origins, data.bounds)
        return torch.from_numpy(forecast)

    def _end_search(self) -> None:
        if self._search is not None:
            self._search.end()
            self._search = None

    def _check_loader(self, loader: object) -> None:
        """Once in a run for each DataModule."""
        data = _data_of(loader)
        if data is not None and id(data) not in self._checked:
            self.masks.require_same(data.design, rescaled=True)
            self._checked.add(id(data))

    def _require_fit_on(self, data: WindowDataModule) -> None:
        self.masks.require_same(data.design)
        if data.plan.strategy == "recursive" and self.strategy != "recursive":
            raise LagwiseError('A DataModule with strategy="recursive" needs a RecursiveHead.')

    def _networks(self, network: Any, design: Design | None) -> GroupedModule:
        if isinstance(network, Mapping):
            return _saved_population(**network)
        if isinstance(network, GroupedModule):
            return network
        if network is None:
            settings = {name: self.hparams[name] for name in ("restarts", "skip", "huber")}
            networks: GroupedModule = self._population_type(self.groups(), **settings)
        else:
            networks = OwnNetworks(network, self.groups())
        if design is not None:
            networks.start(self._starting_problem(design), self.hparams["seed"])
        return networks.float() if network is None else networks


class DirectHead(Head):
    """The direct strategy: each step has its own inputs and its own network.

    It takes the arguments of `Head`.
    """

    strategy = "direct"


class RecursiveHead(Head):
    """The recursive strategy: one network forecasts step 1, and is fed its own forecasts.

    `forward` and the logged losses are of step 1; `predict` goes through the whole horizon. It
    takes the arguments of `Head`.
    """

    strategy = "recursive"

    def groups(self) -> list[Group]:
        pairs = zip(super().groups(), self.masks.outputs, strict=True)
        if groups := [group for group, output in pairs if output.step == 1]:
            return groups
        raise LagwiseError(
            'Recursion needs masks for step 1. Give the DataModule strategy="recursive".'
        )

    def setup(self, stage: str) -> None:
        super().setup(stage)
        data = self.trainer.datamodule  # type: ignore[attr-defined]
        if isinstance(data, WindowDataModule):
            _require_recursion(data)

    def pipeline(self, data: WindowDataModule, steps: tuple[StepModel, ...]) -> Pipeline:
        _require_recursion(data)
        design = replace(data.design, inputs=data.design.inputs.of_outputs(self._places))
        return Recursive.of(data.plan.outputs(data.panel.schema), design, steps)


class DirRecHead(Head):
    """The DirRec strategy (Sorjamaa and Lendasse, 2006): steps also read the earlier forecasts.

    Each network gets the earlier networks' present forecasts, never the true values, and no
    gradient flows back through them. It takes the arguments of `Head`.
    """

    strategy = "dirrec"

    @torch.no_grad()
    def inputs(self, x: Tensor) -> Tensor:
        """A batch `x` with the forecasts of the earlier steps as further columns."""
        if not self._moving:
            return x
        width, steps = x.shape[1], len(self._places)
        # len(x) would fix the batch size in an exported program.
        extended = torch.cat([x.T, x.new_zeros(steps, x.shape[0])]).T
        for place in range(steps - 1):
            extended[:, width + place] = self.networks(extended, slice(place, place + 1))[:, 0]
        return extended

    @cached_property
    def _moving(self) -> bool:
        # A forecaster trains one step at a time, with held-out forecasts among the candidates.
        width = len(self.masks.candidates)
        return any(column >= width for group in self.networks.groups for column in group.columns)

    def groups(self) -> list[Group]:
        width = len(self.masks.candidates)
        return [
            group._replace(columns=group.columns + earlier_forecasts(width, row).tolist())
            for row, group in enumerate(super().groups())
        ]

    def _starting_problem(self, design: Design) -> Problem:
        return design.problem.with_spare_columns(len(design.problem.tasks))


class QuantileHead(DirectHead):
    """One network for all steps, trained by the quantile loss, which it also logs.

    Each step has a first layer for its own inputs. `forward` gives (rows, steps, quantiles), at the
    head's `probabilities`, and `predict` the median.

    Args:
        masks: A fitted `Preselection`.
        neurons: Those of each of its two hidden layers.
        weight_decay: The lambda of `mean loss + lambda * |weights|^2 / (rows * steps)`.
        optimizer: "adam", or an `Adam` of `lagwise.optim`.
        learning_rate: The peak of the schedule of "adam".
        network: A ready population.
        seed: Seeds the starting weights.
    """

    probabilities = PROBABILITIES
    _population_type = QuantilePopulation

    @naming_typos
    def __init__(
        self,
        masks: Preselection | Mapping[str, Any],
        neurons: int = Quantile.neurons,
        weight_decay: float = 1.0,
        optimizer: str | Optimizer | Mapping[str, Any] = "adam",
        *,
        learning_rate: float = 0.01,
        network: Population | Mapping[str, Any] | None = None,
        seed: int = 0,
    ) -> None:
        super().__init__(
            masks,
            neurons,
            weight_decay,
            optimizer,
            learning_rate=learning_rate,
            restarts=1,
            network=network,
            seed=seed,
        )
        self.model = Quantile(neurons, weight_decay)  # type: ignore[assignment]
        if len(self.networks.groups) > 1 and not isinstance(self.optimizer, Adam):
            raise LagwiseError("The steps of a QuantileHead share layers, so it needs adam.")

    def point(self, forecast: Tensor) -> Tensor:
        return forecast[..., MIDDLE]

    def error(self, forecast: Tensor, truth: Tensor) -> Tensor:
        """The mean quantile loss of a `forecast` where the `truth` is observed."""
        return quantile_loss(forecast, truth).sum() / truth.isfinite().sum().clip(1)


@dataclass(frozen=True, eq=False)
class _HeadPredictor(Predictor):
    """Lets a pipeline call a head. `like` has the type and the device of its batches."""

    head: Head
    like: Tensor

    # A pipeline may call it from other threads, where the Trainer has not turned gradients off.
    @torch.no_grad()
    def predict(self, x: np.ndarray) -> np.ndarray:
        forecast = self.head(torch.from_numpy(x).to(self.like))
        return self.head.point(forecast).double().cpu().numpy()


def _require_recursion(data: WindowDataModule) -> None:
    """Past columns must be delayed, and every target must move on at the same rate."""
    plan, schema = data.plan, data.panel.schema
    replace(plan, strategy="recursive").outputs(schema)
    if plan.strategy != "recursive" and any(spec.role == "past" for spec in schema.channels):
        raise LagwiseError(
            "Recursion has no future values of past columns. Give the DataModule "
            'strategy="recursive", which delays them by the horizon.'
        )


def _data_of(loader: object) -> WindowDataModule | None:
    batches = getattr(loader, "dataset", None)
    return batches.data if isinstance(batches, Batches) else None


def _saved_population(kind: str, groups: list[list], **settings: Any) -> Population:
    return POPULATIONS[kind]([Group(*group) for group in groups], **settings).float()

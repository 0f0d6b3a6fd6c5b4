"""The masks: which candidate inputs each step's network reads."""

from collections.abc import Callable, Mapping, Sequence
from copy import copy
from dataclasses import asdict
from itertools import cycle
from typing import TYPE_CHECKING, Any, Self

import numpy as np
import torch
from torch import Tensor, nn

from lagwise.core.errors import LagwiseError, require_seed, warn
from lagwise.data.panel import Output
from lagwise.features.inputs import Inputs
from lagwise.features.matrix import Design
from lagwise.regression.jobs import Job, complete, run
from lagwise.regression.model import Model, Training
from lagwise.regression.problem import Task
from lagwise.selection import Selection, Selector
from lagwise.settings import make_selector

if TYPE_CHECKING:
    from lagwise.lightning.datamodule import WindowDataModule

RESCALED = (
    "{} has other training rows than the head's masks, and so another scaling. Losses are "
    "misleading unless the networks are trained with the scaling that they are scored with."
)


class Preselection(nn.Module):
    """Selects each step's inputs on the training rows, before any network is trained.

    Args:
        selector: A selector's name or object, as for `Forecaster`.
        seed: Seeds the selector's resamples, unless it has a seed of its own.

    Attributes:
        mask: A boolean buffer, steps by candidates. Edit it to add or remove an input by hand.
        candidates: The name of each column of the mask.
        outputs: The target and step of each row of the mask.
        selections: What the selector found for each row: its ranking and its errors.

    Examples:
        >>> from lagwise import load_laser
        >>> from lagwise.lightning import Preselection, WindowDataModule
        >>> data = WindowDataModule(load_laser()[:1000], lags=12, horizon=3)
        >>> tuple(Preselection("sisal").fit(data).mask.shape)
        (3, 12)
    """

    mask: Tensor

    def __init__(self, selector: str | Selector | None = "sisal", seed: int = 0) -> None:
        super().__init__()
        require_seed(seed)
        self.selector = make_selector(selector)
        self.seed = int(seed)
        self.design: Design | None = None
        self.candidates: list[str] = []
        self.outputs: list[Output] = []
        self.selections: list[Selection] = []
        self._scaling: list[float] = []
        self.register_buffer("mask", torch.zeros(0, 0, dtype=torch.bool))

    def fit(
        self,
        data: "WindowDataModule | Design",
        model: Model | None = None,
        training: Training | None = None,
        train: Callable[[Job], None] = complete,
    ) -> Self:
        """Run the selector.

        Args:
            data: The DataModule, or its design matrix.
            model: For selectors that wrap a model. They take least squares by default.
            training: How such a model trains.
            train: Completes each of its jobs.

        Returns:
            This object, with its mask.
        """
        design = data if isinstance(data, Design) else data.design
        program = self.selector.select(design.problem, model, training or Training(seed=self.seed))
        return self._keep(design, run(program, train))

    def keeping(self, columns: Sequence[np.ndarray]) -> Self:
        """A copy whose mask has these `columns`, for each step or for all steps together."""
        masks = copy(self)
        masks._buffers = {"mask": torch.zeros_like(self.mask)}
        for row, kept in zip(masks.mask, cycle(columns)):
            row[torch.from_numpy(kept)] = True
        return masks

    def forward(self, x: Tensor) -> Tensor:
        """Mask a batch `x` of (rows, candidates) for each step: (rows, steps, candidates)."""
        return x[:, None] * self.mask

    def widened(self, width: str | None) -> "Preselection":
        """A copy that keeps SISAL's "best" set or "all" candidates; with `width` None, the same."""
        assert self.design is not None
        selections = [selection.widened(width) for selection in self.selections]
        return Preselection(self.selector, self.seed)._keep(self.design, selections)

    def columns(self) -> list[np.ndarray]:
        """The numbers of each step's kept candidates, those that the selector kept first."""
        kept = []
        for selection, row in zip(self.selections, self.mask.cpu().numpy(), strict=True):
            ranked = selection.columns[row[selection.columns]]
            kept.append(np.append(ranked, np.setdiff1d(np.flatnonzero(row), ranked)))
        return kept

    def tasks(self) -> list[Task]:
        """The regression task of each step, on its kept candidates."""
        assert self.design is not None
        pairs = zip(self.columns(), self.design.problem.tasks, strict=True)
        return [Task(columns, task.target) for columns, task in pairs]

    def require_same(self, design: Design, rescaled: bool = False) -> None:
        """Raise LagwiseError unless a DataModule's `design` is the one that was selected from.

        With `rescaled`, another scaling, which other training rows give, is only warned of.
        """
        if design.names != self.candidates:
            other = "inputs"
        elif design.outputs != self.outputs:
            other = "steps or targets"
        elif self._scaled_as(_scaling(design.inputs)):
            return
        elif rescaled:
            warn([RESCALED.format("This DataModule")])
            return
        else:
            other = "training rows"
        raise LagwiseError(
            f"This DataModule has other {other} than the one that the masks were fitted on. Pass "
            "that one; to forecast from newer data, use to_forecaster(data).predict(history)."
        )

    def to_dict(self) -> dict[str, Any]:
        """The masks as plain values, which a checkpoint can hold."""
        if not self.selections:
            raise LagwiseError("The masks are not fitted yet. Call Preselection.fit(data) first.")
        selections = [
            {name: np.asarray(value).tolist() for name, value in asdict(selection).items()}
            for selection in self.selections
        ]
        return {
            "candidates": self.candidates,
            "outputs": [[output.target, output.step] for output in self.outputs],
            "selections": selections,
            "scaling": self._scaling,
            "mask": self.mask.tolist(),
        }

    @classmethod
    def from_dict(cls, values: Mapping[str, Any]) -> "Preselection":
        """The masks whose `values` `to_dict` gave."""
        masks = cls()
        masks.candidates, masks._scaling = values["candidates"], values["scaling"]
        masks.outputs = [Output(*output) for output in values["outputs"]]
        for saved in values["selections"]:
            arrays = {name: np.array(value) for name, value in saved.items() if type(value) is list}
            arrays["ranking"] = arrays["ranking"].astype(int)
            masks.selections.append(Selection(**saved | arrays))
        masks.mask = torch.tensor(values["mask"], dtype=torch.bool)
        return masks

    def _scaled_as(self, scaling: list[float]) -> bool:
        return np.allclose(scaling, self._scaling, rtol=1e-6, atol=1e-9)

    def _matches(self, values: Mapping[str, Any]) -> bool:
        """Whether saved masks give each step the same inputs, in the same order."""
        saved = self.from_dict(values)
        same = (saved.candidates, saved.outputs) == (self.candidates, self.outputs) and all(
            map(np.array_equal, saved.columns(), self.columns())
        )
        if same and not self._scaled_as(saved._scaling):
            warn([RESCALED.format("This checkpoint")])
        return same

    def _keep(self, design: Design, selections: list[Selection]) -> Self:
        self.design = design
        self._scaling = _scaling(design.inputs)
        self.candidates, self.outputs = design.names, design.outputs
        mask = np.zeros((len(selections), design.problem.x.shape[1]), dtype=bool)
        for row, selection, protected in zip(mask, selections, design.protected, strict=True):
            row[selection.columns] = row[protected] = True
        self.selections = selections
        self.mask = torch.from_numpy(mask)
        return self


def _scaling(inputs: Inputs) -> list[float]:
    parts = (inputs.scaling, inputs.output_scaling)
    return np.concatenate([np.append(part.mean, part.spread) for part in parts]).tolist()

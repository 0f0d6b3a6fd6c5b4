"""No selection."""

from dataclasses import dataclass

from lagwise.regression.jobs import Program, finished
from lagwise.regression.model import Model, Training
from lagwise.regression.problem import Problem
from lagwise.selection.base import Selection, Selector


@dataclass(eq=False, repr=False)
class KeepAll(Selector, tag="selector.none"):
    """Keeps every candidate, ranked in the order given. It takes no arguments."""

    def select(
        self, problem: Problem, model: Model | None, training: Training
    ) -> Program[list[Selection]]:
        return finished([Selection(task.columns, len(task.columns)) for task in problem.tasks])

"""What one design matrix is made from."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property

from lagwise.data.panel import Output, Panel
from lagwise.features.candidates import Candidates
from lagwise.features.inputs import Normalisation
from lagwise.features.matrix import AUTO_ROWS, Design, build_design
from lagwise.settings.plan import Plan


@dataclass(frozen=True, eq=False)
class Windows:
    """The `candidates` and the `outputs` at each origin of a panel, or at so many `rows`."""

    plan: Plan
    panel: Panel
    candidates: Candidates
    normalisation: Normalisation
    outputs: Sequence[Output]
    rows: int = AUTO_ROWS

    @cached_property
    def design(self) -> Design:
        plan, panel = self.plan, self.panel
        modelled, most = plan.modelled(self.outputs, panel.schema), plan.recipe.max_rows
        return build_design(
            panel, self.candidates, self.normalisation, modelled, most, plan.seed, self.rows
        )

"""The scoring functions of `metrics.py`, which import torch only once they are asked for."""

from typing import TYPE_CHECKING

from lagwise.lazy import lazy_exports

if TYPE_CHECKING:
    from lagwise.evaluation.metrics import Scores, score, score_groups

__all__ = ["Scores", "score", "score_groups"]
__getattr__ = lazy_exports("lagwise.evaluation", {"metrics": __all__})

"""The kinds of member that an ensemble can have, and what a new kind is made of."""

from lagwise.forecasting.member import Member
from lagwise.forecasting.pipelines import Pipeline
from lagwise.members.base import Context, Method

__all__ = ["Context", "Member", "Method", "Pipeline"]

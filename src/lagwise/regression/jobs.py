"""Training as a sequence of resumable jobs.

Whatever trains is written as a generator, a `Program`, that yields each job and goes on once the
job is done. Its driver decides how: `run` is a plain loop, and a head is Lightning's Trainer with
logging and checkpoints. Programs are deterministic, so a resumed run replays one and gives each
job the state that it had reached.
"""

from abc import ABC, abstractmethod
from collections.abc import Generator
from typing import Any, TypeVar

T = TypeVar("T")


class Job(ABC):
    """An iterative fit that advances in short rounds."""

    @property
    @abstractmethod
    def progress(self) -> float:
        """The share of the work that is behind it: 1 once it is done, and not before."""

    @property
    @abstractmethod
    def loss(self) -> float:
        """A typical member's training loss, for monitoring."""

    @abstractmethod
    def advance(self) -> None:
        """Work for a round: a fixed count of iterations, worth some tens of milliseconds."""

    @abstractmethod
    def state_dict(self) -> dict[str, Any]:
        """Tensors and plain numbers: all that is needed to go on, or the result once done."""

    @abstractmethod
    def load_state_dict(self, state: dict[str, Any]) -> None: ...

    @property
    def done(self) -> bool:
        return self.progress >= 1


Program = Generator[Job, None, T]


def finished(result: T) -> Program[T]:
    """A program with nothing to iterate, for fits in closed form."""
    yield from ()
    return result


def run(program: Program[T]) -> T:
    """Drive a program to its end, without Lightning."""
    while True:
        try:
            job = next(program)
        except StopIteration as end:
            return end.value
        while not job.done:
            job.advance()

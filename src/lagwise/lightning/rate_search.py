"""What a head needs to get a useful rate from Lightning's learning-rate finder."""

from itertools import islice

from lightning.pytorch import Trainer

from lagwise.lightning.datamodule import Batch

# The search is scored on so many minibatches.
SCORED_BATCHES = 16


class RateSearch:
    """One run of the finder, from the start of its training to `end`.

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
    def is_running(trainer: Trainer) -> bool:
        # Lightning has no public sign of it, but swaps the callbacks for one of its own.
        callbacks = trainer.callbacks  # type: ignore[attr-defined]
        return any(type(callback).__name__ == "_LRCallback" for callback in callbacks)

    def end(self) -> None:
        self._loop.max_epochs = self._max_epochs

"""What lagwise asks of Ray. Its functions are replaced, so no Ray is started."""

import pickle
from unittest.mock import Mock

import pytest
import ray
import ray._private.node
import ray._private.ray_constants

from lagwise import Compute, LagwiseError, Monitor
from lagwise.app.cli import sweep
from lagwise.app.cli.config import compose
from lagwise.app.cli.main import main
from lagwise.core import parallel
from lagwise.core.parallel import ray_session


@pytest.fixture(autouse=True)
def cluster(monkeypatch):
    """Runs each task as it is sent, and notes how many were under way at each wait."""
    fake = Mock(under_way=[])

    def wait(results):
        fake.under_way.append(len(results))
        return results[-1:], results[:-1]

    fake.is_initialized.return_value = False
    fake.cluster_resources.return_value = {"CPU": 2.0}
    fake.remote.return_value = lambda function: Mock(remote=function)
    fake.put = fake.get = lambda value: value
    fake.wait = wait
    for name in ("init", "shutdown", "is_initialized", "cluster_resources"):
        monkeypatch.setattr(ray, name, getattr(fake, name))
    for name in ("remote", "put", "get", "wait"):
        monkeypatch.setattr(ray, name, getattr(fake, name))
    monkeypatch.setattr(
        parallel, "_packed", lambda _, n, item: pickle.dumps((n, pickle.loads(item)))
    )
    return fake


def test_the_installed_ray_can_be_kept_on_this_machine(cluster):
    with ray_session("local"):
        assert ray._private.ray_constants.ENABLE_RAY_CLUSTER is False
        assert isinstance(ray._private.node.Node.start_api_server, Mock)
    cluster.init.assert_called_once()


@pytest.mark.parametrize(
    "name", ["ray_constants.ENABLE_RAY_CLUSTER", "node.Node.start_api_server", "node.Node"]
)
def test_a_ray_that_cannot_is_not_started(name, cluster, monkeypatch):
    monkeypatch.delattr(f"ray._private.{name}")
    with pytest.raises(LagwiseError, match="does not start it"), ray_session("local"):
        pass
    cluster.init.assert_not_called()


def test_a_session_that_two_threads_share_lasts_until_both_are_done(cluster):
    first, second = ray_session("local"), ray_session("local")
    first.__enter__()
    cluster.is_initialized.return_value = True
    with second:
        first.__exit__(None, None, None)
        cluster.shutdown.assert_not_called()
    cluster.shutdown.assert_called_once()


def test_items_are_sent_only_as_the_cluster_has_room(cluster):
    assert parallel.spread(print, range(50), Compute(ray="local"), Monitor()) == list(range(50))
    assert max(cluster.under_way) == 2 * parallel.TASKS_PER_CPU


@pytest.mark.parametrize(
    ("accelerator", "offered", "asked"),
    [("cpu", 2, 0), ("cuda", 2, 1), ("auto", 2, 1), ("auto", 0, 0)],
)
def test_tasks_ask_for_the_gpu_that_they_will_use(
    accelerator, offered, asked, cluster, monkeypatch
):
    cluster.cluster_resources.return_value["GPU"] = offered
    parallel.spread(print, [1, 2], Compute(accelerator, ray="local"), Monitor())
    assert cluster.remote.call_args.kwargs["num_gpus"] == asked

    monkeypatch.setattr(sweep, "launch", launch := Mock())
    monkeypatch.delenv("RAY_ADDRESS", raising=False)
    # It fails, as no job is run.
    assert main(["train", "hydra/launcher=ray", f"trainer.accelerator={accelerator}", "-m"]) == 1
    overrides = [text for text in launch.call_args.args[-1] if text != "-m"]
    launcher = compose("train", overrides, with_hydra=True).hydra.launcher
    assert launcher.ray.remote.get("num_gpus", 0) == asked


def test_a_gpu_that_the_cluster_lacks_is_not_waited_for():
    with pytest.raises(LagwiseError, match="has no GPU"):
        parallel.spread(print, [1, 2], Compute("cuda", ray="local"), Monitor())

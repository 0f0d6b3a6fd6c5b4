import copy

import numpy as np
import pytest
import torch
from scipy.optimize import LbfgsInvHessProduct, minimize

from lagwise import LagwiseError
from lagwise.models import MLP, MultiOutputMLP
from lagwise.models.networks.population import NetworkPopulation
from lagwise.optim import LBFGS, Adam, LevenbergMarquardt
from lagwise.optim.job import train_populations
from lagwise.optim.population import Group, deal_rows
from lagwise.regression.jobs import run
from lagwise.regression.model import Training
from lagwise.regression.problem import Problem, Task

BRIEF = [
    LBFGS(40),
    Adam(120, batch=32),
    LevenbergMarquardt(15),
    LevenbergMarquardt(15, curvature_rows=60),
]


def problem(rows=90):
    random = np.random.default_rng(0)
    x = random.normal(size=(rows, 4))
    y = np.column_stack([np.tanh(1.5 * x[:, 0] - x[:, 1] + 0.3), np.sin(x[:, 2]) * x[:, 3]])
    y += random.normal(0, 0.1, y.shape)
    y[:7, 1] = np.nan
    tasks = (Task(np.arange(2), 0), Task(np.array([3, 2, 0]), 1, np.arange(rows) % 5 > 0))
    return Problem(x, y, tasks)


def first_job(model, tasks, optimizer):
    return next(model.fit(problem().with_tasks(tasks), Training(optimizer, precision=64)))


def finish(job):
    while not job.done:
        job.advance()
    return job


STARTS = [[-1.2, 1.0], [2.0, -2.0], [1.0, 1.0], [-3.0, 9.0]]


@pytest.mark.parametrize("separate", [False, True])
def test_lbfgs_is_a_torch_optimizer_that_finds_rosenbrocks_minimum_from_each_start(separate):
    if separate:
        points = [torch.tensor(start).double().requires_grad_() for start in STARTS]
        params = [{"params": [point], "member": True} for point in points]
    else:
        points = torch.tensor(STARTS).double()[:, None].requires_grad_()
        params = [points]
    optimizer = LBFGS(400, history=5).build(params)
    assert isinstance(optimizer, torch.optim.Optimizer)

    def closure():
        a, b = (torch.stack(points)[:, None] if separate else points).unbind(dim=-1)
        losses = 100 * (b - a**2) ** 2 + (1 - a) ** 2
        losses.sum().backward()
        return losses

    while not optimizer.finished:
        optimizer.step(closure)
    np.testing.assert_allclose(torch.stack(list(points)).detach(), 1.0, atol=1e-5)


@pytest.mark.parametrize(
    "optimizer",
    [
        LBFGS(300),
        Adam(1500, learning_rate=0.05),
        LevenbergMarquardt(),
        LevenbergMarquardt(curvature_rows=40),
    ],
)
def test_each_optimizer_reaches_scipys_minimum_of_the_documented_loss(optimizer):
    data = problem().with_tasks(problem().tasks[:1])
    x, y = data.table(data.tasks[0])

    def loss(w):
        errors = w[3] * np.tanh(x @ w[:2] + w[2]) + w[4] - y
        return (errors @ errors + 0.5 * (w[:2] @ w[:2] + w[3] ** 2)) / len(y)

    best = minimize(loss, [1, -1, 0, 1, 0], tol=1e-12)
    model = MLP(neurons=1, weight_decay=0.5, skip=False, combine="best", huber=None)
    (net,) = run(model.fit(data, Training(optimizer, precision=64)))
    ours = np.hstack([net.hidden[:, 0], net.hidden_bias, net.output[0], net.bias])
    assert loss(ours) == pytest.approx(best.fun, rel=1e-5)


@pytest.mark.parametrize("optimizer", BRIEF)
@pytest.mark.parametrize("skip", [False, True])
def test_a_member_ends_as_it_would_have_alone(optimizer, skip):
    data, training = problem(), Training(optimizer, precision=64)

    def trained(wanted, restarts):
        settings = {"restarts": restarts, "skip": skip, "huber": 0.5}
        program = train_populations(
            NetworkPopulation, data, optimizer, training, wanted, **settings
        )
        job = finish(next(program))
        return job.population.members(torch.from_numpy(data.x)).detach()

    wanted = [(task, shape) for shape in [(2, 0.1), (5, 30.0)] for task in data.tasks]
    for one, members in zip(wanted, trained(wanted, 3), strict=True):
        torch.testing.assert_close(members[0], trained([one], 1)[0, 0], atol=1e-7, rtol=0)


@pytest.mark.parametrize("huber", [None, 0.2])
@pytest.mark.parametrize("skip", [False, True])
@pytest.mark.parametrize("several", [False, True])
def test_the_written_gradient_equals_autograds(huber, skip, several):
    tasks = [Task(np.arange(4), (0, 1))] if several else problem().tasks[1:]
    job = first_job(MultiOutputMLP(3, 0.7, skip, 1, huber=huber), tasks, LBFGS())
    layout, (x, y) = job.objective.layout, map(torch.tensor, problem().table(tasks[0]))
    weights = (job.population.weights.detach() + 0.1).requires_grad_()
    first, output, bias = (part[0, 0] for part in layout.split(weights))
    units = x @ first[:, 1:].T + first[:, 0]
    errors = units[:, :3].tanh() @ output.T + bias + (units[:, 3:] if skip else 0)
    y = y.reshape(errors.shape)
    total = 2 * torch.nn.functional.huber_loss(
        errors[y.isfinite()], y[y.isfinite()], "sum", huber or 1e9
    )
    expected = (
        total + 0.7 * (first[:, 1:].square().sum() + output.square().sum())
    ) / y.isfinite().sum()
    loss, gradient = job.objective.evaluate(weights.detach())
    assert loss.item() == pytest.approx(expected.item())
    torch.testing.assert_close(gradient, torch.autograd.grad(expected, weights)[0])


@pytest.mark.parametrize("huber", [None, 0.2])
@pytest.mark.parametrize("skip", [False, True])
@pytest.mark.parametrize(("size", "restarts"), [(0.3, 2), (5.0, 2), (0.3, 40)])
def test_the_compiled_float32_loss_and_curvature_equal_torchs_in_float64(
    huber, skip, size, restarts
):
    random = torch.Generator().manual_seed(0)
    groups = [Group([0, 2, 3], [0], 5, 0.7), Group([1], [1], 2, 0.0), Group([], [1], 3, 2.0)]
    population = NetworkPopulation(groups, restarts=restarts, skip=skip, huber=huber)
    population.start(problem(601), 0)
    weights = population.weights.detach()
    weights = weights + size * torch.randn(weights.shape, generator=random) * (weights != 0)
    x, y = torch.tensor(problem(601).x), torch.tensor(problem(601).y)
    wanted = torch.rand(weights.shape[:2], generator=random) < 0.8
    exactly, quickly = population.objective(x, y), copy.deepcopy(population).float().objective(x, y)
    expected = (*exactly.evaluate(weights), exactly.curvature(weights, wanted))
    found = (*quickly.evaluate(weights.float()), quickly.curvature(weights.float(), wanted))
    for own, exact in zip(found, expected, strict=True):
        torch.testing.assert_close(own.double(), exact, rtol=1e-4, atol=1e-5 * exact.abs().max())


def test_the_compiled_adam_follows_torchs_in_float64():
    def trained(precision):
        training = Training(Adam(120, batch=32), precision=precision)
        return finish(next(MLP(3, 0.3, True, 2).fit(problem(), training))).population.weights

    torch.testing.assert_close(trained(32).double(), trained(64), rtol=0, atol=1e-4)


def test_the_direction_of_lbfgs_is_scipys_from_the_same_history():
    job = first_job(MLP(3, 0.3, True, 2), problem().tasks, LBFGS())
    job.advance()
    state = job.state_dict()["optimizer"]["state"]["members"]
    names = "moves", "changes", "scale", "gradient", "direction"
    members = zip(*(state[name].flatten(0, 1).numpy() for name in names), strict=True)
    for moves, changes, scale, gradient, direction in members:
        filled = moves.any(axis=1)
        inverse = LbfgsInvHessProduct(moves[filled], scale * changes[filled])
        np.testing.assert_allclose(direction, -scale * inverse.matvec(gradient), atol=1e-10)


@pytest.mark.parametrize("precision", [32, 64])
def test_minibatches_hold_the_rows_that_were_dealt(precision):
    job = next(MLP(3, 0.3, True, 2).fit(problem(), Training(Adam(), precision=precision)))
    dealt, weights = deal_rows(90, 20, seed=0)[:4], job.population.weights.detach()
    for rows, batch in zip(dealt, job.objective.minibatches(20, 0, 4), strict=True):
        expected = job.objective.minibatch(rows).evaluate(weights)
        torch.testing.assert_close(batch.evaluate(weights), expected)


def test_curvature_is_the_hessian_where_the_fit_is_exact():
    job = first_job(MLP(2, 0.3, True, 1, huber=None), problem().tasks[:1], LBFGS())
    objective, weights = job.objective, job.population.weights.detach()
    objective.y[0] = job.population(torch.from_numpy(problem().x))[:, 0].detach()
    nudges = 1e-6 * torch.eye(weights.shape[-1]).double()
    slopes = [objective.evaluate(weights + sign * nudges)[1][0] for sign in (1, -1)]
    curvature = objective.curvature(weights, torch.tensor([[True]]))[0]
    torch.testing.assert_close(curvature, (slopes[0] - slopes[1]) / 2e-6, atol=1e-6, rtol=1e-6)


@pytest.mark.parametrize("optimizer", BRIEF)
def test_a_job_goes_on_from_its_state_as_if_unbroken(optimizer):
    broken, resumed = (first_job(MLP(3, 0.1), problem().tasks, optimizer) for _ in range(2))
    broken.advance()
    resumed.load_state_dict(copy.deepcopy(broken.state_dict()))
    assert not resumed.done
    assert torch.equal(finish(resumed).population.weights, finish(broken).population.weights)


def test_small_chunks_give_the_same_networks(monkeypatch):
    def predictions():
        networks = run(MLP(3, 0.1).fit(problem(), Training(LBFGS(30), precision=64)))
        return [
            n.predict(problem().x[:, t.columns])
            for n, t in zip(networks, problem().tasks, strict=True)
        ]

    together = predictions()
    monkeypatch.setattr("lagwise.optim.job.CHUNK_CELLS", 1)
    np.testing.assert_allclose(predictions(), together, atol=1e-8)


def test_lm_says_that_it_cannot_train_several_outputs():
    data = problem().with_tasks([Task(np.arange(4), (0, 1))])
    with pytest.raises(LagwiseError, match="optimizer=lm"):
        run(MultiOutputMLP(2, 0.1).fit(data, Training(LevenbergMarquardt())))

"""Networks with optimisers of their own, and what a callback sees of them."""

import numpy as np
import pytest
import torch
from torch import nn

import otmap
from otmap.errors import PluginError
from otmap.testing import ConformanceError, check

QUICK = {"batch_size": 32, "validate": False, "diagnose": False}


class Follower(otmap.Objective):
    """Its helper is one number with a constant gradient, so each step of Adam is its rate."""

    def __init__(self, group=None):
        self.group = group or otmap.ParameterGroup("level", 3, maximize=True, learning_rate=0.25)

    def recipe(self, task):
        return otmap.Recipe(learning_rate=1e-3, schedule="constant", groups=[self.group])

    def build(self, learner):
        learner.helpers["level"] = nn.ParameterList([torch.zeros(())])

    def loss(self, learner, batch):
        learner.log(level=learner.helpers["level"][0].clone())
        return (learner.map(batch.x) - batch.y).mean(0).square().sum() + learner.helpers["level"][0]


class HiddenAdam(otmap.Objective):
    def build(self, learner):
        learner.helpers["critic"] = nn.Linear(learner.task.dim, 1).requires_grad_(False)

    def loss(self, learner, batch):
        critic, moved = learner.helpers["critic"], learner.map(batch.x, batch.condition)
        if not hasattr(learner, "adam"):
            learner.adam = torch.optim.Adam(critic.parameters(), 0.1)
        critic.weight.grad = (batch.y - moved).mean(0, keepdim=True).detach() + critic.weight
        learner.adam.step()
        return critic(moved).mean()


@pytest.mark.parametrize(("rate", "stride"), [(None, 0.25), (2e-3, 0.5)])
def test_a_group_has_its_own_turns_rate_and_direction(clouds, rate, stride):
    seen = []
    options = {"steps": 8, "learning_rate": rate, "callback": seen.append}
    transport = otmap.fit(*clouds, Follower(), **options, **QUICK)
    assert [record.group for record in seen] == ["level", "level", "level", "map"] * 2
    climbed = stride * np.array([0, 1, 2, 3, 3, 4, 5, 6])
    assert [record.level for record in seen] == pytest.approx(climbed, abs=1e-4)
    assert transport.history.level.iloc[-1] == pytest.approx(climbed[-1], abs=1e-4)


def test_a_group_without_a_network_is_named(clouds):
    with pytest.raises(PluginError, match=r"group 'critic'.*learner\.helpers"):
        otmap.fit(*clouds, Follower(otmap.ParameterGroup("critic")), steps=2, **QUICK)


@pytest.mark.parametrize("group", ["level", "map"])
def test_a_loss_that_cannot_train_its_network_is_named(clouds, group):
    class Detached(Follower):
        def loss(self, learner, batch):
            return learner.map(batch.x).sum() if group == "level" else learner.helpers["level"][0]

    with pytest.raises(PluginError, match="does not depend on the network") as raised:
        otmap.fit(*clouds, Detached(), steps=4, **QUICK)
    assert ("group_loss" in str(raised.value)) == (group == "level")


def test_an_optimiser_that_the_loop_does_not_know_fails_the_checks():
    with pytest.raises(ConformanceError, match=r"resumes_exactly.*ParameterGroup"):
        check("objective", HiddenAdam())


def test_maximin_is_the_same_on_any_threads_and_after_a_stop(clouds, tmp_path):
    def fitted(**options):
        options = QUICK | {"steps": 30, "inverse": True} | options
        transport = otmap.fit(*clouds, "maximin", **options)
        return np.vstack([transport(clouds[0]), transport.inverse(clouds[1])])

    kept = {"checkpoint": tmp_path / "fit.checkpoint", "resume": True}
    whole = fitted(threads=1)
    # In the middle of a round.
    assert not np.array_equal(fitted(callback=lambda record: record.step == 14, **kept), whole)
    assert np.array_equal(fitted(**kept), whole)
    assert np.array_equal(fitted(threads=2), whole)


def test_a_callback_that_only_watches_changes_nothing(clouds):
    seen = []
    plain = otmap.fit(*clouds, steps=10, batch_size=32)
    watched = otmap.fit(*clouds, steps=10, batch_size=32, callback=lambda r: seen.append(r) or 1)
    assert np.array_equal(plain(clouds[0]), watched(clouds[0]))
    assert [record.step for record in seen] == list(range(1, watched.info["total_steps"] + 1))

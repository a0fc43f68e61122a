"""Every built-in estimator keeps the contract, and each rule catches what breaks it."""

import pytest
import torch

import otfs_torch as ot
from tests.helpers import ESTIMATORS


@pytest.mark.parametrize("name", ESTIMATORS)
@pytest.mark.slow
def test_every_built_in_estimator_passes(name):
    options = {"rounds": 2} if name == "Turbo" else {}  # its eight take a minute
    ot.testing.check_estimator(getattr(ot.estimators, name), **options)


class Sound(ot.estimators.Estimator):
    uses_data = False

    def __init__(self, link):
        super().__init__(link)
        self.delay, self.doppler = ot.sensing.lattice(link)
        self.scale = torch.nn.Parameter(torch.ones(()))

    def changed(self, gains, seen):
        return gains * self.scale

    def forward(self, seen):
        problem = ot.sensing.linear_model(self.link, seen, self.delay, self.doppler)
        return problem.channel(self.changed(problem.y @ problem.matrix.conj(), seen))


class Unsaved(Sound):
    def __init__(self, link):
        super().__init__(link)
        self.offset = torch.rand(())

    def changed(self, gains, seen):
        return gains * (self.scale + self.offset)


def broken(change):
    return type("Broken", (Sound,), {"changed": lambda self, *given: change(self, *given)})


BROKEN = {
    "shapes": (broken(lambda self, gains, seen: gains.squeeze()), "squeeze no axis"),
    "dtypes": (broken(lambda self, gains, seen: gains.to(torch.complex64)), "input's dtype"),
    "unchanged inputs": (
        broken(lambda self, gains, seen: gains + 0 * seen.pilot.mul_(2).sum()),
        "clone it",
    ),
    "finite results": (
        broken(lambda self, gains, seen: gains * (1 / seen.noise_var.min()).exp()),
        "floor under",
    ),
    "batch independence": (
        broken(lambda self, gains, seen: gains / gains.abs().max()),
        "for each frame",
    ),
    "uses_data": (
        broken(lambda self, gains, seen: gains / (1 + seen.noise_var.max())),
        "uses_data = True",
    ),
    "gradients": (broken(lambda self, gains, seen: gains * self.scale.detach()), "Remove detach"),
    "checkpoint": (Unsaved, "a parameter or a buffer"),
}


@pytest.mark.parametrize("rule", BROKEN)
def test_a_broken_rule_is_named_with_its_remedy(rule):
    kind, remedy = BROKEN[rule]
    with pytest.raises(AssertionError, match=f"breaks the rule '{rule}'.*{remedy}"):
        ot.testing.check_estimator(kind)


def test_a_sound_estimator_passes_and_global_random_state_is_left_alone():
    before = torch.get_rng_state()
    ot.testing.check_estimator(Sound)
    assert torch.equal(before, torch.get_rng_state())

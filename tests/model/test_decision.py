import copy
import dataclasses
import json
import pickle

import numpy as np

import socfw
from problems import ROSP, Shop


class Half(socfw.Policy):
    def decide(self, s):
        return {"keep": s.stock / 2}


def test_a_decision_prints_plain_numbers_that_are_still_numpys():
    decision = Half(ROSP())(stock=1.0, price=3.0)
    for same in (decision, copy.deepcopy(decision), pickle.loads(pickle.dumps(decision))):
        assert repr(same) == "Decision(controls={'keep': 0.5}, next_state={'stock': 0.5}, objective=1.375)"
    keep, plain = decision.controls["keep"], dataclasses.asdict(decision)
    assert isinstance(keep, np.float64) and (keep.item(), keep.shape, 2 * keep, keep.round()) == (0.5, (), 1.0, 0.0)
    assert repr(json.loads(json.dumps(plain))) == repr(plain)


def test_early_controls_print_plain_numbers():
    policy = socfw.solve(Shop(capacity=0, lead_time=0), [4]).policy
    assert repr(policy.before_noise()) == "{'order': 4.0}"
    assert repr(socfw.Controller(policy.problem, window=2).before_noise([4, 4, 4])) == "{'order': 4.0}"

"""A fingerprint tells settings apart wherever Python keeps them."""

import collections
import dataclasses
import datetime
import decimal
import functools
import json
import threading

import jax
import numpy as np
import pytest

import ib_jax as ib
from ib_jax.files.fingerprint import fingerprint


@dataclasses.dataclass(slots=True)
class Flat:
    bid: object

    def init(self):
        return 0

    def policy(self, key, state):
        return np.full((2, 2), self.bid)

    def update(self, state, episodes):
        return state


class Holder:
    def __init__(self, setting):
        self.setting, self.itself, self.lock = setting, self, threading.Lock()


def closed_over(n):
    class Learner:
        def policy(self):
            return n

    return Learner()


def from_source(n):
    scope = {"__name__": "__main__"}
    exec(f"class Learner:\n def policy(self): return {n}", scope)
    return scope["Learner"]()


HIDING_PLACES = [
    Flat,
    closed_over,
    from_source,
    lambda n: type("Learner", (), {"bid": n})(),
    lambda n: lambda: n,
    lambda n: lambda bid=n: bid,
    lambda n: eval(f"lambda bid: bid {'+-'[n - 1]} 1"),
    lambda n: jax.jit(lambda: n),
    lambda n: functools.partial(np.full, fill_value=n),
    lambda n: Flat(n).policy,
    lambda n: {"a", "b", n},
    lambda n: collections.deque([n]),
    lambda n: collections.OrderedDict(bid=lambda: n),
    lambda n: datetime.timedelta(n),
    lambda n: decimal.Decimal(n),
    lambda n: bytes([n]),
    lambda n: np.array([str(n)]),
    lambda n: np.random.default_rng(n),
    lambda n: 2**70 + n,
]


@pytest.mark.parametrize("make", HIDING_PLACES)
def test_a_setting_is_seen_wherever_it_is_kept(make):
    first, again, other = (str(fingerprint([Holder(make(n))])) for n in (1, 1, 2))
    assert first == again != other


def test_the_packages_own_objects_keep_their_short_fingerprints():
    model = ib.example_model("organic-3")
    learners = [make(model.campaign, 10) for make in ib.learners.BY_NAME.values()]
    assert len(fingerprint([model, learners])) == 16


def test_a_checkpoint_resumes_only_its_own_learner(tmp_path):
    def study(bid, **options):
        models, learners = {"tiny": ib.example_model("tiny")}, {"flat": lambda *_: Flat(bid)}
        return ib.study(jax.random.key(0), models, learners, 8, 1, checkpoint=path, **options)

    path, done = tmp_path / "study.json", []
    study(0.1)
    with pytest.raises(ValueError, match=r"other settings \(learners\)"):
        study(0.9)
    study(0.1, progress=lambda runs, total: done.append(runs))
    assert done == [1]


def test_a_fingerprint_from_the_first_release_is_still_recognised():
    stored = json.loads('{"flat": "c03c61edff102860"}')
    assert stored == {"flat": fingerprint([Flat(0.1)])} != {"flat": fingerprint([Holder(0.1)])}

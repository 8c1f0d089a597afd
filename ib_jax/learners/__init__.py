"""Learners: an estimator and the planner, behind `init`, `policy` and `update`."""

from ib_jax.learners.base import Learner
from ib_jax.learners.likelihood_ucb import LikelihoodUcb
from ib_jax.learners.pamm_ucb import PammUcb

__all__ = ["Learner", "LikelihoodUcb", "PammUcb"]

BY_NAME = {"likelihood-ucb": LikelihoodUcb, "pamm-ucb": PammUcb}

"""Simulate, estimate, plan and learn incrementality bidding in JAX.

The public names are those of `__all__`, here and in the submodules that it lists.
"""

from ib_jax import auctions, delays, learners, markets, plots, policies
from ib_jax.advice.advise import advise
from ib_jax.audience import Audience
from ib_jax.environment import Environment
from ib_jax.episodes import Episodes
from ib_jax.estimators.estimate import Estimate, FitWarning
from ib_jax.estimators.holdout.solve import fit_holdout
from ib_jax.estimators.likelihood.attribution import attribute
from ib_jax.estimators.likelihood.fit import fit
from ib_jax.estimators.likelihood.log_likelihood import log_likelihood
from ib_jax.estimators.pamm.solve import pamm
from ib_jax.examples import example_model
from ib_jax.files.archives import load_episodes, save_episodes
from ib_jax.files.models import load_model, save_model
from ib_jax.files.states import load_state, save_state
from ib_jax.logs.price_files import read_prices
from ib_jax.logs.read import read_logs
from ib_jax.logs.write import write_logs
from ib_jax.model import Campaign, Model
from ib_jax.planning.budget import plan_budget
from ib_jax.planning.evaluate import evaluate, outcomes
from ib_jax.planning.plan import plan
from ib_jax.simulation.demand import Demand
from ib_jax.simulation.simulate import simulate
from ib_jax.simulation.user_types import UserTypes
from ib_jax.studies.checkpoints import load_study
from ib_jax.studies.learn import learn
from ib_jax.studies.power import power
from ib_jax.studies.replicate import replicate
from ib_jax.studies.streaming import Summary, stream, summarize
from ib_jax.studies.study import study

__all__ = [
    "Audience",
    "Campaign",
    "Demand",
    "Environment",
    "Episodes",
    "Estimate",
    "FitWarning",
    "Model",
    "Summary",
    "UserTypes",
    "advise",
    "attribute",
    "auctions",
    "delays",
    "evaluate",
    "example_model",
    "fit",
    "fit_holdout",
    "learn",
    "learners",
    "load_episodes",
    "load_model",
    "load_state",
    "load_study",
    "log_likelihood",
    "markets",
    "outcomes",
    "pamm",
    "plan",
    "plan_budget",
    "plots",
    "policies",
    "power",
    "read_logs",
    "read_prices",
    "replicate",
    "save_episodes",
    "save_model",
    "save_state",
    "simulate",
    "stream",
    "study",
    "summarize",
    "write_logs",
]

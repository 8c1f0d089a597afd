"""Simulate, estimate, plan and learn incrementality bidding in JAX."""

from ib_jax import auctions, delays, markets, policies
from ib_jax.episodes import Episodes
from ib_jax.examples import example_model
from ib_jax.files.models import load_model, save_model
from ib_jax.model import Campaign, Model
from ib_jax.planning.evaluate import Outcomes, evaluate, outcomes
from ib_jax.planning.plan import Plan, plan
from ib_jax.simulation.simulate import simulate
from ib_jax.simulation.user_types import UserTypes
from ib_jax.estimators.attribution import Attribution, attribute
from ib_jax.estimators.estimate import Estimate, FitWarning
from ib_jax.estimators.fit import fit
from ib_jax.estimators.holdout import fit_holdout
from ib_jax.estimators.likelihood import log_likelihood
from ib_jax.estimators.pamm import pamm

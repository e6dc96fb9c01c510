"""Causal inference at geographic borders, in JAX."""

from georddjax import geometry, kernels
from georddjax.border.averages import late, late_at, unit_weights
from georddjax.border.cliff import cliff
from georddjax.border.null import simulate_null
from georddjax.border.placebo import placebo
from georddjax.gp.fitting import fit
from georddjax.gp.likelihood import log_marginal_likelihood
from georddjax.gp.model import Model
from georddjax.gp.prediction import predict, residualize
from georddjax.gp.units import Units

"""A large channel by way of the general map, since the constraint takes products of order N in every pass.

The general optimum is projected once. The loss then tells whether that is as good as the constrained optimum: no
channel can lose less than the general map does, plus what its N^2 further parameters absorb from noise.
"""

from dataclasses import replace

import numpy as np

from qsuper._maps.factors import Factors
from qsuper._models.parameters import Parameters
from qsuper._optimise.constraints import CONSTRAINTS
from qsuper._optimise.parametrisations import Isometry, trace_excess, trace_preserving
from qsuper._selection.search import Fitted, Search
from qsuper._selection.thresholds import NEARLY_ALL
from qsuper._support.arrays import Array, dagger
from qsuper._support.linalg import times, transposed

_SLACK = 0.14  # of what the parameters absorb from noise; it adds at most 7% to the error


def _nearest_channel(core: Factors, anchors: Array) -> Factors:
    """Return the channel that changes the values of an isotropic design least, near a map in canonical form.

    A weak operator moves more than a strong one. The images of the anchors, (N, q), which most states share, stay.
    The step is exact to first order if the operators are alike in weight or each nearly unitary.
    """
    kraus = core.roots()
    narrow_anchors = anchors.astype(np.complex64)
    shares = (core.dim / core.size / core.weights).astype(np.float32)[:, None, None]
    narrow = kraus.astype(np.complex64)
    leak = trace_excess(narrow)
    of_anchors = narrow_anchors @ (dagger(narrow_anchors) @ leak)
    narrow *= shares / 2
    kraus -= times(narrow, leak + of_anchors - transposed(of_anchors).conj())
    return Isometry(trace_preserving(kraus)).canonical()


def channel_from_general(search: Search, general_start: Parameters) -> Fitted:
    """Return the best channel below a start that need not keep the trace."""
    objective = search.objective
    general = search.on(constraint=CONSTRAINTS["general"]).descend(general_start)
    general.release()
    core = general.parameters.core
    if core.weights.min() <= 0 or abs(core.weights.sum() / core.dim - 1) > NEARLY_ALL:
        return search.descend(Parameters(objective.constraint.adopt(core)))
    operator = objective.model.experiment.operator
    fit = search.unfitted(Parameters(_nearest_channel(core, operator.kets(operator.anchors).T)))
    fit = replace(fit, stop=general.stop, losses=[*general.losses[:-1], fit.loss])
    allowed = general.variance * (core.dim**2 + _SLACK * objective.parameter_count(fit.parameters))
    return fit if fit.loss - general.loss <= allowed else fit.continued(search)

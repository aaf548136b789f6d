"""The route for blockwise data without a full block row."""

from functools import partial

from qsuper._fitting import findings
from qsuper._fitting.analysis import Analysis, Estimate, Request, is_determined
from qsuper._fitting.refinement import conclude, exceeds
from qsuper._sensing.blockwise import BlockwiseModel
from qsuper._solvers.forms import FORMS
from qsuper._solvers.gauss_newton import LeastSquares, starting_point
from qsuper._solvers.ladder import climb
from qsuper._solvers.noise import Noise
from qsuper._solvers.synchronisation import synchronise
from qsuper._support.arrays import Array
from qsuper._support.descent import StopReason


def analyse_blocks(model: BlockwiseModel, values: Array, noise: Noise, request: Request) -> Analysis:
    rows = synchronise(model, values, noise, request.cap, request.rng)
    is_structured = partial(exceeds, variance=rows.variance, dof=rows.dof)
    general = LeastSquares(model, values, noise, FORMS["general"], request.rng, structure_test=is_structured)
    ladder = climb(general, rows.point if rows.point.size else starting_point(general), request.cap)
    refined = conclude(general, ladder, request, ladder.chosen.size + 2 <= rows.largest)
    analysis = refined.analysis
    analysis.start = Estimate(FORMS[request.kind].adopt(rows.point), [], StopReason.CONVERGED)
    if analysis.ok and not is_determined(refined.problem, refined.fit):
        analysis.findings.insert(0, findings.undetermined())
    if not (analysis.ok or rows.even or ladder.capped):
        analysis.findings.insert(0, findings.deficient_anchor())
    return analysis

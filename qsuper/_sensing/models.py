"""The model of each design. It holds the work that depends on the design alone, so it is built once."""

from weakref import WeakKeyDictionary

from qsuper._sensing.blockwise import BlockwiseModel
from qsuper._sensing.counts import CountsModel
from qsuper._sensing.pairs import pair_model
from qsuper._sensing.protocol import LinearModel, Model
from qsuper._sensing.trajectories import TrajectoryModel
from qsuper._support.arrays import Array
from qsuper._values.blockwise import BlockwiseDesign
from qsuper._values.counts import CountsDesign
from qsuper._values.design import Design
from qsuper._values.pairs import PairDesign

# A model must not refer to its design, or the entry would never be freed.
_models: WeakKeyDictionary[Design, LinearModel] = WeakKeyDictionary()


def _build(design: Design) -> LinearModel:
    if isinstance(design, BlockwiseDesign):
        return BlockwiseModel(design)
    if isinstance(design, PairDesign):
        return pair_model(design)
    assert isinstance(design, CountsDesign)
    return CountsModel(design)


def model_of(design: Design, times: Array | None = None) -> Model:
    if (model := _models.get(design)) is None:
        model = _models.setdefault(design, _build(design))
    if times is None:
        return model
    assert isinstance(model, BlockwiseModel)
    return TrajectoryModel(model, times)

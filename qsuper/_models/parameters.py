"""Everything that a fit may vary: the core, and a named block of numbers for each further stage."""

import math
from collections.abc import Mapping
from typing import NamedTuple

import numpy as np

from qsuper._maps.factors import Factors
from qsuper._maps.pauli_channel import NO_RATES
from qsuper._stages.blocks import Block, Blocks
from qsuper._support.arrays import Array

SCAN = ("hamiltonian", "origin", "contrast")
"""The blocks that only a scan with named terms has."""
FLOOR = ("pauli", "before", "decay", "dissipators")
"""The blocks that are part of the map."""
BENCH = ("bench", "joint", "loss")
"""The blocks of preparation and readout, which a calibration sees too."""


class Parameters(NamedTuple):
    core: Factors
    blocks: Blocks = {}
    """In the order of SCAN, FLOOR and BENCH."""

    @property
    def rank(self) -> int:
        return self.core.size

    @property
    def floor(self) -> dict[str, Block]:
        return {name: block for name, block in self.blocks.items() if name in FLOOR}

    @property
    def bench(self) -> dict[str, Block]:
        return {name: block for name, block in self.blocks.items() if name in BENCH}

    def with_core(self, core: Factors) -> "Parameters":
        return Parameters(core, self.blocks)

    def with_floor(self, floor: Blocks) -> "Parameters":
        return Parameters(self.core, {name: floor[name] for name in FLOOR if name in floor} | self.bench)

    def with_block(self, name: str, block: Block) -> "Parameters":
        return Parameters(self.core, {**self.blocks, name: block}).with_terms({})

    def with_terms(self, terms: Mapping[str, Array], width: float = math.inf) -> "Parameters":
        """The same map, in a model that has further rates: each at zero, and with a prior of this width."""
        blocks = dict(self.blocks)
        for name, wanted in terms.items():
            old = blocks.get(name, Block(*NO_RATES))
            if new := sorted(set(wanted.tolist()) - set(old.terms.tolist())):
                widths = np.append(np.full(len(old.terms), old.width), np.full(len(new), width))
                blocks[name] = Block(np.append(old.terms, new), np.append(old.values, np.zeros(len(new))), width=widths)
        return Parameters(self.core, {name: blocks[name] for name in SCAN + FLOOR + BENCH if name in blocks})

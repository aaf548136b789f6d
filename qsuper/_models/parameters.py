"""Everything that a fit may vary: the core, and a named block of numbers for each further stage."""

import math
from collections.abc import Mapping
from typing import NamedTuple

import numpy as np

from qsuper._maps.factors import Factors
from qsuper._maps.pauli_channel import NO_RATES, Rates
from qsuper._noise.table import DETECTOR_NOISES, FLOOR_NOISES
from qsuper._noise.terms import HAMILTONIAN, JUMPS
from qsuper._stages.blocks import Block, Blocks
from qsuper._support.arrays import Array

SCAN = (HAMILTONIAN, "origin", "contrast", "response")
"""The blocks that only a fit with named terms of H has."""
FLOOR = tuple(FLOOR_NOISES)
"""The blocks that are part of the map."""
BENCH = ("bench", *(noise.name for noise in DETECTOR_NOISES))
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
    def floor_rates(self) -> dict[str, Rates]:
        return {name: block.rates for name, block in self.floor.items()}

    @property
    def terms(self) -> dict[str, Block]:
        """The coefficients of a generator's named terms. A block that has none is left out."""
        return {name: block for name, block in self.blocks.items() if name in (HAMILTONIAN, JUMPS) and len(block.terms)}

    @property
    def rates(self) -> dict[str, Rates]:
        return {name: block.rates for name, block in self.blocks.items()}

    @property
    def bench(self) -> dict[str, Block]:
        return {name: block for name, block in self.blocks.items() if name in BENCH}

    @property
    def value_count(self) -> int:
        """How many numbers all the blocks hold."""
        return sum(len(block.terms) for block in self.blocks.values())

    def with_core(self, core: Factors) -> "Parameters":
        return Parameters(core, self.blocks)

    def with_floor(self, floor: Blocks) -> "Parameters":
        others = {name: block for name, block in self.blocks.items() if name not in FLOOR}
        return Parameters(self.core, _in_order({**others, **floor}))

    def with_block(self, name: str, block: Block) -> "Parameters":
        return Parameters(self.core, _in_order({**self.blocks, name: block}))

    def without(self, *names: str) -> "Parameters":
        return Parameters(self.core, {name: block for name, block in self.blocks.items() if name not in names})

    def with_terms(self, terms: Mapping[str, Array], width: float = math.inf) -> "Parameters":
        """Return the same map in a model that has further terms: each at zero, and with a prior of this width."""
        blocks = dict(self.blocks)
        for name, wanted in terms.items():
            old = blocks.get(name, Block(*NO_RATES))
            new = np.setdiff1d(wanted, old.terms)
            if len(new):
                values = np.append(old.values, np.zeros(len(new)))
                widths = np.append(np.full(len(old.terms), old.width), np.full(len(new), width))
                blocks[name] = Block(np.append(old.terms, new), values, old.lower, width=widths)
        return Parameters(self.core, _in_order(blocks))


def _in_order(blocks: Blocks) -> Blocks:
    order = SCAN + FLOOR + BENCH
    return {name: blocks[name] for name in sorted(blocks, key=order.index)}

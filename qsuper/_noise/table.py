"""The one list of the kinds of noise, and the questions that other layers put to it."""

from collections.abc import Collection, Mapping
from functools import lru_cache
from typing import NamedTuple, TypeVar

from qsuper._maps.factors import Factors
from qsuper._maps.operators import Sparse, sparse_operator
from qsuper._maps.pauli_channel import NO_RATES, Rates
from qsuper._noise.decay import Decay
from qsuper._noise.dissipators import Dissipators
from qsuper._noise.joint_dephasing import JointDephasing
from qsuper._noise.joint_misreading import JointMisreading
from qsuper._noise.kinds import DetectorNoise, FloorNoise, GateNoise, InnerNoise, JumpNoise, Noise, Place, Rule, Setting
from qsuper._noise.lost_shots import LostShots
from qsuper._noise.pauli_after import PauliAfter
from qsuper._noise.pauli_before import PauliBefore
from qsuper._stages.blocks import Blocks
from qsuper._stages.chain import Stage
from qsuper._support.arrays import Array

OUTER_NOISE = PauliAfter()
"""The kind that acts last on a gate. A finished map keeps it as rates, since it may have N^2 operators."""

GENERATOR_NOISE = Dissipators()

TABLE: tuple[Noise, ...] = (
    OUTER_NOISE,
    PauliBefore(),
    Decay(),
    GENERATOR_NOISE,
    JointDephasing(),
    JointMisreading(),
    LostShots(),
)

Kind = TypeVar("Kind", bound=Noise)


def _of_type(kind: type[Kind]) -> list[Kind]:
    return [noise for noise in TABLE if isinstance(noise, kind)]


FLOOR_NOISES = {noise.name: noise for noise in _of_type(FloorNoise)}  # type: ignore[type-abstract]
GATE_NOISES = sorted(_of_type(GateNoise), key=lambda noise: noise.place)  # type: ignore[type-abstract]
DETECTOR_NOISES = _of_type(DetectorNoise)  # type: ignore[type-abstract]


class Group(NamedTuple):
    """Terms that a fit takes in together."""

    rule: Rule
    terms: dict[str, Array]
    """The numbers of the terms, under the name of each kind."""

    def __str__(self) -> str:
        return " and ".join(f"{len(terms)} {name} rates" for name, terms in self.terms.items())


def floor_groups(setting: Setting) -> list[Group]:
    """Return the groups of terms that a floor may have, the likeliest first."""
    offers = {name: noise.offers(setting) for name, noise in FLOOR_NOISES.items()}
    groups = []
    for rule in Rule:
        terms = {name: offer[rule] for name, offer in offers.items() if rule in offer}
        if rule is Rule.IF_SIGNIFICANT:
            groups += [Group(rule, {name: own}) for name, own in terms.items()]
        elif terms:
            groups.append(Group(rule, terms))
    return groups


@lru_cache(maxsize=8)
def further_jumps(dims: tuple[int, ...]) -> dict[str, Sparse]:
    """Return the jumps of all kinds for a Lindbladian on these subsystems, by name."""
    kinds = _of_type(JumpNoise)  # type: ignore[type-abstract]
    return {name: sparse_operator(name, jump) for noise in kinds for name, jump in noise.jumps(dims).items()}


def around_core(core: Stage, blocks: Blocks, dim: int) -> list[Stage]:
    """Return the stages of a gate in the order in which they act: the core's, with the noise on both sides."""
    before: list[Stage] = []
    after: list[Stage] = []
    for noise in GATE_NOISES:
        if noise.name in blocks:
            side = before if noise.place is Place.BEFORE_CORE else after
            side.append(noise.stage(blocks[noise.name].rates, dim))
    return [*before, core, *after]


def inner_noises(names: Collection[str]) -> list[InnerNoise]:
    """Return the named kinds that lie next to the core, the nearest first."""
    present = [noise for noise in GATE_NOISES if isinstance(noise, InnerNoise) and noise.name in names]
    before = [noise for noise in present if noise.place is Place.BEFORE_CORE]
    return before[::-1] + present[len(before) :]


def inner_map(core: Factors, rates: Mapping[str, Rates]) -> Factors:
    """Return all of a floored channel but its outer noise, as operators."""
    for noise in inner_noises(rates):
        if rates[noise.name].values.any():
            core = noise.joined(core, rates[noise.name])
    return core


def outer_rates(blocks: Blocks) -> Rates:
    """Return the rates of the Pauli channel that acts last. There may be none."""
    return blocks[OUTER_NOISE.name].rates if OUTER_NOISE.name in blocks else NO_RATES


def generator_rates(blocks: Blocks) -> Rates:
    """Return the rates of a generator's floor. There may be none."""
    return blocks[GENERATOR_NOISE.name].rates if GENERATOR_NOISE.name in blocks else NO_RATES


def detector_stages(blocks: Blocks, dim: int) -> list[Stage]:
    return [noise.stage(blocks[noise.name].rates, dim) for noise in DETECTOR_NOISES if noise.name in blocks]


def detectors_lose_shots(blocks: Blocks) -> bool:
    return any(noise.loses_shots for noise in DETECTOR_NOISES if noise.name in blocks)

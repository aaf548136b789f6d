"""Everything that a fit can be told about itself. The codes are a promise; the wording is not."""

from dataclasses import dataclass

VAGUE = ("too_few_data", "gross_residual", "no_constant_generator")
"""Codes that give way when a weakness of the design accounts for them."""

NOT_A_FLOOR = ("gross_residual", "wrong_kind")
"""Codes of a residual that a missing floor cannot account for."""

_MORE_DATA = "Measure more observables or settings; the designs' random() plans enough for a given rank."


@dataclass(frozen=True)
class Diagnostic:
    """One finding about a fit: a stable `code`, a `message` with the remedy, and whether it makes the fit not ok."""

    code: str
    message: str
    fatal: bool = True

    def __str__(self) -> str:
        return f"{self.code}: {self.message}"


def not_converged(reason: str) -> Diagnostic:
    return Diagnostic(
        "not_converged", f"The solver did not converge ({reason}). Try another seed or more data, with method='auto'."
    )


def short_of_optimum(distance: float, expected: float) -> Diagnostic:
    return Diagnostic(
        "not_converged",
        f"The result is {distance:.2g} away from the refined fit, where noise explains {expected:.2g}. "
        "Use method='auto' with refine=True, or raise retries, max_iterations or subset.",
    )


def undetermined() -> Diagnostic:
    return Diagnostic("too_few_data", f"Some changes of the map leave all the measured values alone. {_MORE_DATA}")


def twin(distance: float) -> Diagnostic:
    return Diagnostic(
        "too_few_data",
        f"Another map, {distance:.2g} away, gives the same values. An operator with few output states, such as the "
        "decay of one level, is seen by too few of these Pauli strings. Add Z on each qubit, or plan anew.",
    )


def no_signal() -> Diagnostic:
    return Diagnostic("too_few_data", "Every value is zero, so nothing shows which map gave them. Check the data.")


def swamped(error: float) -> Diagnostic:
    return Diagnostic(
        "too_few_data",
        f"The expected error is near {min(error, 1):.0%} of the map, or more. Take more shots. {_MORE_DATA}",
    )


def untestable(rank: int) -> Diagnostic:
    return Diagnostic(
        "too_few_data",
        f"Rank {rank} leaves so few spare values that one more operator could have gone unseen. "
        f"Pass sigma if you know it. {_MORE_DATA}",
    )


def unknown_noise() -> Diagnostic:
    return Diagnostic(
        "unknown_noise",
        "The map matches every value, which leaves nothing to tell the noise or the error. Pass sigma.",
        fatal=False,
    )


def gross_residual(share: float, mistake: str | None) -> Diagnostic:
    advice = (
        "Look for a mistake in the data: qubits in reversed order, a flipped sign, a transposed readout matrix, "
        "or unscaled values. If there is none and the values are merely very noisy, state their sigma."
    )
    if mistake is not None:
        advice = f"Most of it goes away if {mistake}. Find out which holds, correct it, and fit again."
    return Diagnostic("gross_residual", f"The best map leaves {min(share, 1):.0%} of the signal unexplained. {advice}")


def line_off(noun: str, number: int) -> Diagnostic:
    return Diagnostic(
        "gross_residual",
        f"The values of {noun} {number} are off as a whole, while most others fit. Check its label, sign and scale. "
        "To leave it out, mask its values.",
    )


def outliers(count: int, place: list[int], measured: float, fitted: float) -> Diagnostic:
    return Diagnostic(
        "outliers",
        f"Gross outliers were left out: {count}, all in fit.outliers. The worst is values{place} = {measured:.4g}, "
        f"where the fit expects {fitted:.4g}. Check them, or pass drop_outliers=False to keep them.",
        fatal=False,
    )


def mistake_in_calibration(mistake: str | None) -> Diagnostic:
    advice = "Check its labels, the order of its bits, and that it ran with no gate."
    if mistake is not None:
        advice = f"They do if {mistake}. Find out which holds, correct it in all the data, and fit again."
    return Diagnostic("gross_residual", f"The calibration's counts fit no bench that is near the stated one. {advice}")


def unknown_bench(ratio: float) -> Diagnostic:
    return Diagnostic(
        "unknown_bench",
        f"The calibration's residual is {ratio:.3g} times its shot noise, so the bench has faults that are not "
        "modelled, such as crosstalk in preparation or drift. Some of them may be blamed on the gate.",
        fatal=False,
    )


def unresolved(rank: int) -> Diagnostic:
    return Diagnostic(
        "too_few_data",
        f"The residual at rank {rank} is not noise, and the data are too few to resolve the operators behind it. "
        f"If the values differ in their standard errors, pass sigma. {_MORE_DATA}",
    )


def weak_operators(share: float) -> Diagnostic:
    return Diagnostic(
        "weak_operators",
        f"The values are precise enough to show many more weak operators, about {share:.2g} of the map in all. "
        "No rank that this design allows can hold them, so they are left out and counted in the error.",
        fatal=False,
    )


def rank_too_low(rank: int) -> Diagnostic:
    return Diagnostic(
        "rank_too_low", f"The data hold significantly more than rank {rank} explains. Raise it, or pass rank='auto'."
    )


def hidden_floor(size: float, fatal: bool, capped: bool) -> Diagnostic:
    return Diagnostic(
        "rank_too_low" if capped else "hidden_floor",
        f"The data show more than this fit holds: at least a floor of weak noise, about {size:.2g} of the map. "
        "Its fidelity is therefore too high. Pass floor=True, or leave rank and floor at 'auto'.",
        fatal,
    )


def deficient_anchor() -> Diagnostic:
    return Diagnostic(
        "deficient_anchor",
        "An anchor block has lower rank than the map, as with decay or dephasing in the computational basis, so "
        "the other blocks are not determined. Measure in a generic basis, as BlockwiseDesign.random plans.",
    )


def residual_above_noise(ratio: float) -> Diagnostic:
    return Diagnostic(
        "residual_above_noise",
        f"The residual is {ratio:.3g} times the stated or shot noise, and no further operator was worth keeping. "
        "Check sigma, drift, and errors in preparation and readout; intervals will be too narrow.",
        fatal=False,
    )


def wrong_kind(kind: str, ratio: float) -> Diagnostic:
    return Diagnostic(
        "wrong_kind",
        f"The best {kind} leaves {ratio:.3g} times the residual of a general map. "
        "Check the scale of the values and for loss or leakage, or pass kind='general'.",
    )


def times_too_coarse(gap: float) -> Diagnostic:
    return Diagnostic(
        "times_too_coarse",
        f"The states change too much over the shortest interval, {gap:.3g}, to tell how they moved. Add earlier times.",
    )


def times_too_short() -> Diagnostic:
    return Diagnostic(
        "times_too_short",
        "The times are too short to show the decay. H can be trusted, but T1 and T2 cannot. Add later times.",
        fatal=False,
    )


def common_divisor(divisor: int) -> Diagnostic:
    return Diagnostic(
        "ambiguous_repeats",
        f"Every circuit repeats the gate a multiple of {divisor} times, so its angles are known only up to 2 pi / "
        f"{divisor}. Add circuits that apply it once.",
    )


def gap_in_repeats(before: int, after: int) -> Diagnostic:
    return Diagnostic(
        "ambiguous_repeats",
        f"The circuits of up to {before} repeats do not tell how often a phase has wound round after {after}. "
        "Add lengths in between, each at most four times the last.",
    )


def memory(depth: int) -> Diagnostic:
    return Diagnostic(
        "memory",
        f"From {depth} repeats on, the counts fit no single channel. Look for drift, a detuning that varies between "
        "shots, or leakage. The error bars are widened to those of the shorter circuits.",
        fatal=False,
    )


def no_constant_generator(ratio: float) -> Diagnostic:
    return Diagnostic(
        "no_constant_generator",
        f"The best constant generator leaves a systematic residual, {ratio:.2g} of the states' motion. "
        "Look for drift, memory effects or preparation errors, or fit a shorter stretch of time.",
    )


def missing_terms(excess: float | None, advice: str | None) -> Diagnostic:
    size = "" if excess is None else f" The residual is {excess:.3g} times the stated noise."
    advice = advice or "Check sigma, look for drift or memory, and name any further term or jump that you suspect."
    return Diagnostic(
        "missing_terms",
        f"The named terms and jumps do not describe the data.{size} {advice} If the states and observables are many, "
        "a fit without terms shows what is lacking, in fit.core.to_lindblad().",
    )


def blind_to(labels: list[str]) -> Diagnostic:
    return Diagnostic(
        "too_few_data",
        f"The data cannot see {', '.join(labels)}, or cannot tell them apart. Leave them out, or measure further "
        "states and axes. The other terms keep their error bars.",
    )


def exchangeable(labels: list[str]) -> Diagnostic:
    return Diagnostic(
        "too_few_data",
        f"The terms {labels} fit as well with other values, as when the data do not show which way a qubit turns. "
        "Measure along a second axis, from further states or at finer times, or pass a guess.",
    )


def chosen_by_guess(labels: list[str]) -> Diagnostic:
    message = f"The terms {labels} fit as well with other values, so it is the guess that has chosen these."
    return Diagnostic("chosen_by_guess", message, fatal=False)


def unseen(names: list[str]) -> Diagnostic:
    return Diagnostic("unseen", f"The data do not tell {', '.join(names)}. The error leaves that out.", fatal=False)


def only_a_scan(labels: list[str]) -> Diagnostic:
    return Diagnostic(
        "too_few_data",
        "These few settings fix no general Lindbladian, so this is merely the simplest one that was found to fit. "
        f"Name the terms of H that you expect, such as terms={labels}, to get a verdict on those.",
    )


def dead_qubits(numbers: list[int]) -> Diagnostic:
    named = " and ".join(f"qubit {number}" for number in numbers)
    return Diagnostic("dead_qubit", f"No response from {named}. Its outcomes hardly follow its preparation.")


def failed(index: int, error: BaseException) -> Diagnostic:
    return Diagnostic("failed", f"Dataset {index} could not be fitted: {type(error).__name__}: {error}")


def dead_gate(name: str, fidelity: float, is_idle: bool) -> Diagnostic:
    action = "does next to nothing" if is_idle else "acts as another gate"
    return Diagnostic(
        "dead_gate",
        f"The gate {action}: its process fidelity with {name} is {fidelity:.2f}. Its pulse may be missing or "
        "miscalibrated. Recalibrate it, or avoid this pair of qubits.",
    )

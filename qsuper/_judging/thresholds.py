"""Every number that a verdict or a choice of rank depends on, with its reason."""

RANK_LEVEL = 5e-3
"""How often chance may add an operator. A needless one costs a little accuracy, and a missed one biases the map."""

ALARM_LEVEL = 1e-5
"""How often chance may raise a warning. Batches hold thousands of fits, and a false alarm soon goes unheeded."""

LEAST_EXCESS = 1.12
"""A variance must exceed its reference by this factor to count. Less changes the error by under 6%."""

GREED = 2.0
"""A new operator picks the best of many directions in the noise, at the edge of Wigner's semicircle. It gains twice
what as many linear parameters would."""

USEFUL = 4 / 3
"""An operator that barely beats chance is mostly noise. It lowers the error only from this many times that gain, the
hard threshold of Gavish and Donoho. The bar applies where a floor already holds the operator's weight."""

SIMULATIONS = 3
"""Positivity can leave a needless operator far less than GREED gives, so that gain is simulated up to this often."""

SIMULATION_MARGIN = 1.3
"""A simulated gain is itself one draw, and may fall short of the mean."""

MOST_SIMULATED = 150
"""Parameters of one operator, about three qubits. Above it a simulation would double a long fit, for an operator
that changes the map by less than its error."""

FIRM = 30.0
"""No refit makes up for dropping an operator whose gain is this many times above chance, so none is tried."""

SKETCHY = 0.25
"""A new operator that has clearly beaten chance need not be fitted further once at most this share of its gain is left.
The next one carries on from there, and only the last is finished."""

PATIENCE = 2
"""Idle operators to look past while the residual is not noise: the first of several alike may gain little alone."""

RESTARTS = 3
"""Further starts for a fit that leaves the data unexplained. The search ends sooner once two starts agree."""

EXACT = 1e-7
"""A residual below this share of the signal counts as none: rounding and single-precision files leave as much."""

EXACT_SERIES = 1e-5
"""The same for a time series, where solvers of differential equations leave smooth errors of this size."""

ABOVE_ROUNDING = 1e-4
"""Noise that causes a larger error than this is hundreds of times the rounding of values in single precision."""

HARMLESS = 1e-3
"""A residual that implies a smaller error than this cannot hide an operator that matters."""

SWAMPED = 0.3
"""At a larger relative error a wrong optimum cannot be told from noise, and the linear estimate fails."""

GROSS = 0.25
"""A residual above this share of the signal is a slip in the data, not a weak operator or a drift."""

CLEARLY = 1.5
"""A ratio of two residuals, or of two curvatures, that neither chance nor a slightly wrong model reaches."""

ALLOWANCE = 5.0
"""An unrefined estimate may lie this many of its expected errors from the optimum; that figure is only rough."""

SUSPECT = 20.0
"""An anchor or a list of observables that inflates a variance by this factor is far from random."""

AMPLE_DOF = 600
"""Spare values that give a variance to 6%, which is enough to hold another estimate against."""

FEW_RATES = 3
"""A floor of which no more rates are needed, as many as one qubit has, may be a map of low rank in disguise."""

SPARE = 3.0
"""Random settings with this many spare values for each parameter see every direction, as random matrices do."""

SHARP = 5.0
"""Where an operator worth keeping lifts the residual by this many standard deviations, the residual alone tells."""

"""The levels of the statistical tests, and the limits that verdicts and choices of model share, with their reasons."""

RANK_LEVEL = 5e-3
"""How often chance may add an operator or a floor. A needless one costs a little accuracy, a missed one a bias."""

UNITARY_LEVEL = 0.05
"""How often chance may leave a floor on a perfect unitary on a learnt bench. Calling a real gate perfect is worse."""

ALARM_LEVEL = 1e-5
"""How often chance may raise a warning. Batches hold thousands of fits, and a false alarm soon goes unheeded."""

LEAST_EXCESS = 1.12
"""A variance must exceed its reference by this factor to count. Less changes the error by under 6%."""

DECISIVE = 30.0
"""A gain this many times above chance is beyond doubt: no refit without it would make up for it."""

PATIENCE = 2
"""Dropped operators to look past while the residual is not noise: the first of several alike may gain little alone."""

AGREEMENT = 0.01
"""Two descents whose losses differ by less than this share have reached the same optimum."""

RESTARTS = 3
"""Further starts for a fit that leaves the data unexplained. The search ends sooner once two starts agree."""

REWEIGHTINGS = 3
"""Rounds in which standard errors that follow the values are taken again at the fit. Two nearly always settle them."""

HARMLESS = 1e-3
"""A residual that implies a smaller error than this cannot hide an operator that matters."""

SWAMPED = 0.3
"""At a larger relative error a wrong optimum cannot be told from noise, and the linear estimate fails."""

GROSS = 0.25
"""A residual above this share of the signal is a mistake in the data, not a weak operator or a drift."""

NEARLY_ALL = 0.05
"""No wrong optimum leaves so small a share of the signal."""

LARGEST_TILT = 0.7
"""Radians. A state or an axis that is further off is nearer to another label, or nearly so, than to its own."""

CLEARLY = 1.5
"""A ratio of two residuals that neither chance nor a slightly wrong model reaches."""

ALLOWANCE = 5.0
"""An unrefined estimate may lie this many of its expected errors from the optimum; that figure is only rough."""

SUSPECT = 20.0
"""An anchor, a list of observables or a direction whose variance is inflated by this factor is far from random."""

FAR_ABOVE_NOISE = 20.0
"""A residual variance this many times that of the noise is not put down to a sigma that is somewhat small."""

AMPLE_DOF = 600
"""Spare values that give a variance to 6%, which is enough to hold another estimate against."""

FEW_RATES = 3
"""A floor of which no more rates are needed, as many as one qubit has, may be a map of low rank in disguise.
One that also has errors on several qubits may need twice as many."""

STANDS_OUT = 1.5
"""A missing operator is worth fitting if its slope is this many times that of the first one that no rank could hold."""

MOST_ROOM = 32
"""A design that has room for more operators than this is left to resolve them one by one."""

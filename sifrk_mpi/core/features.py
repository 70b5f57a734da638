"""What a problem may have, by name.

A problem states its features. Each method, scheme and proof names those that it serves, and refuses
any other. So a new term is never ignored, and never "guaranteed", because a list forgot it.
"""

from collections.abc import Iterable, Set

LAPLACE, SPECTRAL, FRACTIONAL, NONLOCAL = OPERATORS = tuple(
    f"the {name} operator" for name in ("laplace", "spectral", "fractional", "nonlocal")
)
BOUNDARIES = tuple(f"{kind} boundaries" for kind in ("periodic", "neumann", "dirichlet"))
UNEQUAL_VALUES = "unequal Dirichlet values"
SOURCE = "a source"
PYTHON_REACTION = "a Python function as reaction"
CONSERVED = "a conserved field"
CONSERVE_MASS = "conserve_mass"

# Those of a scheme, which a method must serve too.
PHI_FUNCTIONS = "the φ functions of an ETD scheme"
FALLING_ABSCISSAS = "falling abscissas"

BOX = frozenset({*BOUNDARIES, UNEQUAL_VALUES})
"""A box with constant boundary conditions."""
POINTWISE = frozenset({SOURCE, PYTHON_REACTION})
"""Terms that each cell evaluates on its own."""
SPECTRAL_SPACE = frozenset({*OPERATORS, CONSERVED, CONSERVE_MASS, PHI_FUNCTIONS, FALLING_ABSCISSAS})
"""What needs no more than any function of L's eigenvalues, mode by mode."""


def unserved(features: Iterable[str], served: Set[str]) -> str | None:
    """The first feature that is not among those served."""
    return next((feature for feature in features if feature not in served), None)

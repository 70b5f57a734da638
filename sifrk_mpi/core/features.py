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
POLYNOMIAL = "the polynomial operator"  # linear terms of higher order, as in Swift-Hohenberg
DERIVATIVES = "terms with derivatives"
DIFFUSIVITY = "a diffusivity that depends on the fields or on time"
VELOCITY = "a velocity"
NOISE = "noise"
DOMAIN = "a domain"
SURFACE_VALUE = "a value on the domain's surface"
MATERIAL = "a diffusivity that varies in place"
OWN_BOUNDARIES = "kinds of boundary that differ between fields"
PLACE_VALUES = "Dirichlet values that vary in place"
TIME_VALUES = "boundary values that change in time"
FLUX = "a given flux"
ROBIN = "a Robin condition"
NONLINEAR_FLUX = "a flux that is nonlinear, or joins fields"

# Those of a scheme, which a method must serve too.
PHI_FUNCTIONS = "the φ functions of an ETD scheme"
FALLING_ABSCISSAS = "falling abscissas"
EXPLICIT = "explicit steps with no integrating factor"
DAMPING = "variable coefficients in the integrating factor"
SERIES = "an integrating factor that varies in place"

BOX = frozenset({*BOUNDARIES, UNEQUAL_VALUES})
"""A box with constant boundary conditions."""
POINTWISE = frozenset({SOURCE, PYTHON_REACTION})
"""Terms that each cell evaluates on its own."""
STENCILS = frozenset({DERIVATIVES, DIFFUSIVITY, VELOCITY, NOISE})
"""Terms of N that read neighbouring cells."""
VARYING = frozenset({DOMAIN, SURFACE_VALUE, MATERIAL, OWN_BOUNDARIES, PLACE_VALUES, FLUX, ROBIN})
"""What makes L u + b vary in place. It stays linear, and constant in time."""
SPECTRAL_SPACE = frozenset(
    {*OPERATORS, POLYNOMIAL, DAMPING, CONSERVED, CONSERVE_MASS, PHI_FUNCTIONS, FALLING_ABSCISSAS}
)
"""What needs no more than any function of L's eigenvalues, mode by mode."""


def unserved(features: Iterable[str], served: Set[str]) -> str | None:
    """The first feature that is not among those served."""
    return next((feature for feature in features if feature not in served), None)

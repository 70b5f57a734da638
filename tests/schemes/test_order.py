from fractions import Fraction

import pytest

from sifrk_mpi.schemes.order import order_of, trees
from sifrk_mpi.schemes.registry import SCHEMES, find_scheme
from sifrk_mpi.schemes.scheme import Scheme
from sifrk_mpi.schemes.tableau import Tableau, rows

DORMAND_PRINCE = rows(
    "1/5",
    "3/40 9/40",
    "44/45 -56/15 32/9",
    "19372/6561 -25360/2187 64448/6561 -212/729",
    "9017/3168 -355/33 46732/5247 49/176 -5103/18656",
    "35/384 0 500/1113 125/192 -2187/6784 11/84",
)


def test_rooted_trees_have_cayleys_counts():
    assert [len(trees(nodes)) for nodes in range(1, 9)] == [1, 1, 2, 4, 9, 20, 48, 115]


@pytest.mark.parametrize(
    "name", [*(n for n in SCHEMES if not SCHEMES[n].splits), "sifrk72", "ssp52", "sifrk402"]
)
def test_the_order_conditions_give_the_order_in_the_name(name):
    assert find_scheme(name).order == int(name[-1])


def test_a_published_fifth_order_tableau():
    scheme = Scheme("dopri5", Tableau(DORMAND_PRINCE))
    assert (scheme.order, scheme.estimate_order) == (5, 4)


def test_quadrature_conditions_alone_are_not_enough():
    simpson_on_euler_stages = Scheme("simpson", Tableau(rows("1/2", "1 0", "1/6 2/3 1/6")))
    assert simpson_on_euler_stages.order == 2


def test_the_smallest_change_costs_the_order():
    tableau = SCHEMES["sifrk64"].tableau
    first, second, *rest = tableau.a[-1]
    nudge = Fraction(1, 10**30)
    assert order_of(tableau, (first - nudge, second + nudge, *rest)) == 1


def test_estimate_orders():
    special = {"sifrk11": None, "etd1": None, "strang": 3, "mclachlan": 3, "rkl2": 3}
    special |= dict.fromkeys(("pifrk44", "ifrk44", "etdrk4"), 3)
    for name, scheme in SCHEMES.items():
        assert scheme.estimate_order == special.get(name, scheme.order), name

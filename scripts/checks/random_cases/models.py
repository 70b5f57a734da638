"""The equations that cases are drawn from. All but the first kind are for cells of size 1."""

from typing import Any

import numpy as np
from checks.random_cases.case import Model, Unknown


class Dice:
    def __init__(self, seed: int, number: int) -> None:
        self.rng = np.random.default_rng([seed, number])

    def pick(self, items: list[Any]) -> Any:
        return items[self.rng.integers(len(items))]

    def between(self, low: float, high: float) -> float:
        return float(f"{self.rng.uniform(low, high):.3g}")

    def decades(self, low: float, high: float) -> float:
        return float(f"{10 ** self.rng.uniform(low, high):.3g}")

    def chance(self, share: float) -> bool:
        return bool(self.rng.uniform() < share)


def rough_model(dice: Dice, cells: int) -> Model:
    """With diffusion from far slower than the reaction to far faster."""
    fields = dice.pick(
        [
            {"u": ("u - u**3", -1, 1)},
            {"u": ("u - u**3", -3, 3)},
            {"u": ("u*(1 - u)", 0, 1)},
            {"u": ("4*u*(1 - u)*(u - 0.3)", 0, 1)},
            {"u": ("sin(3*u)", -1, 2)},
            {"u": ("-u**3", -1, 2)},
            {"u": ("0.5 - u", 0, 1)},
            {"u": ("0*u", 0, 1)},
            {"u": ("0.4*log((1 - u)/(1 + u)) + 1.6*u", -0.9, 0.9)},
            {"u": ("300*(4 - u)*exp(-12/u)", 1, 2.5)},
            {"u": ("0.05 + 2*u**2/(1 + u**2) - 0.9*u", 0, 2)},
            {"a": ("1 - 3*a + a**2*b", 0.5, 1.5), "b": ("2*a - a**2*b", 1.5, 2.5)},
            {"a": ("a - a**3 - b", -1, 1), "b": ("0.1*(a - b)", -0.3, 0.3)},
            {"a": ("a*(1 - a - 1.5*b)", 0, 1), "b": ("b*(1 - b - 2*a)", 0, 1)},
        ]
    )
    most = 0 if cells < 200 else -1.5
    unknowns = {n: Unknown(f, dice.decades(-4.5, most), (a, b)) for n, (f, a, b) in fields.items()}
    return Model("unit box", unknowns)


def front(dice: Dice) -> Model:
    reaction, states, pace = dice.pick(
        [
            ("u - u**3", (-1, 1), 1),
            ("u - u**3 + 0.2", (-0.879, 1), 1),
            ("u*(1 - u)", (0, 1), 1),
            (f"4*u*(1 - u)*(u - {dice.between(0.15, 0.45)})", (0, 1), 1),
            ("0.4*log((1 - u)/(1 + u)) + 1.6*u", (-0.95, 0.95), 0.4),
        ]
    )
    return Model("front", {"u": Unknown(reaction, dice.decades(-0.2, 0.6), states)}, pace)


def _pattern(dice: Dice) -> Model:
    feed, kill = dice.pick([(0.03, 0.062), (0.037, 0.06), (0.026, 0.052), (0.014, 0.047)])
    b, d = dice.between(2.2, 4), dice.between(0.3, 1)
    first, second, pace, span = dice.pick(
        [
            (  # Gray and Scott
                Unknown(f"-a*b**2 + {feed}*(1 - a)", 0.32, (1, 0.5)),
                Unknown(f"a*b**2 - {feed + kill}*b", 0.16, (0, 0.25)),
                *(5, 1000),
            ),
            (  # Schnakenberg
                Unknown("0.1 - a + a**2*b", d, (1, 1.3)),
                Unknown("0.9 - a**2*b", d * dice.between(9, 20), (0.9, 0.8)),
                *(0.5, 60),
            ),
            (  # the Brusselator
                Unknown(f"1 - {b + 1}*a + a**2*b", d, (1, 1.5)),
                Unknown(f"{b}*a - a**2*b", d * dice.pick([1, 8]), (b, b - 0.5)),
                *(0.2, 30),
            ),
            (  # predator and prey
                Unknown("a*(1 - a) - a*b/(a + 0.3)", d, (0.2, 0.8)),
                Unknown("2*a*b/(a + 0.3) - 0.8*b", d, (0.4, 0.2)),
                *(0.7, 60),
            ),
        ]
    )
    return Model("pattern", {"a": first, "b": second}, pace, span)


def _excitable(dice: Dice) -> Model:
    epsilon, d = dice.between(0.03, 0.08), dice.between(1.5, 4)
    if dice.chance(0.6):  # Barkley
        a = Unknown(f"a*(1 - a)*(a - (b + 0.02)/0.75)/{epsilon}", d, (0, 1))
        return Model("excitable", {"a": a, "b": Unknown("a - b", 0, (0, 0.375))}, 2 * epsilon, 15)
    a = Unknown("a - a**3/3 - b", d / 2, (-1.1994, 2))  # FitzHugh and Nagumo
    b = Unknown(f"{epsilon}*(a + 0.7 - 0.8*b)", 0, (-0.6243, 0.3))
    return Model("excitable", {"a": a, "b": b}, 0.5, 80)


def _family(dice: Dice) -> Model:
    count, d = int(dice.rng.integers(3, 7)), dice.between(0.8, 2.5)
    if dice.chance(0.3):
        return Model("family", {"p": Unknown("p*(1 - sum(p**2))", d, (0, 1), count=count)})
    grains = Unknown("p - p**3 - 3*p*(sum(p**2) - p**2)", d, (0, 1), count=count)
    density = "sum(p**4/4 - p**2/2) + 0.75*(sum(p**2)**2 - sum(p**4))"
    return Model("family", {"p": grains}, 0.7, 40, density)


def _conserved(dice: Dice) -> Model:
    gradient = dice.between(0.7, 2)
    if dice.chance(0.7):
        c = Unknown("c - c**3", gradient, (-0.95, dice.pick([0.95, 0.4])), True)
        return Model("conserved", {"c": c}, 2, 200, "(c**2 - 1)**2/4")
    c = Unknown("-2*(c - p)", gradient, (0, 1), True)
    p = Unknown("2*(c - p) - 4*p*(1 - p)*(1 - 2*p)", gradient, (0, 1))
    return Model("conserved", {"c": c, "p": p}, 0.5, 50, "(c - p)**2 + 2*p**2*(1 - p)**2")


def _logarithmic(dice: Dice) -> Model:
    n = dice.pick([1, 1, 1, 2, 5, 20, 100])
    chi = round((1 + n**-0.5) ** 2 / 2 * dice.between(1.15, 2.6 if n == 1 else 1.7), 3)
    slope = f"(log(c) + 1)/{n} - log(1 - c) - 1 + {chi}*(1 - 2*c)"
    c = Unknown(f"-({slope})", dice.between(0.8, 2.5), (0.1, 0.9 if n == 1 else 0.6), True)
    density = f"c/{n}*log(c) + (1 - c)*log(1 - c) + {chi}*c*(1 - c)"
    steep = n == 1 and chi > 3.5
    return Model("logarithmic", {"c": c}, *((0.03, 6) if steep else (0.3, 40)), density)


MODELS = [front, _pattern, _pattern, _excitable, _excitable, _family, _conserved, _logarithmic]

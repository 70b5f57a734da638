"""Read a formula against a list of what is allowed. Nothing is ever run as Python."""

import math
import re
from collections.abc import Callable, Mapping
from dataclasses import dataclass, field
from functools import partial, reduce
from itertools import pairwise
from typing import Any, NoReturn

from sifrk_mpi.core.errors import InputError
from sifrk_mpi.core.text import brief, nearest
from sifrk_mpi.formula import vectors
from sifrk_mpi.formula.families import INDEX, REDUCTIONS, member
from sifrk_mpi.formula.tokens import Token, loosely, tokenize
from sifrk_mpi.formula.tree import COMPARISONS, UFUNCS, Node, build, number, variable

MAX_NESTING = 50
MAX_EXPONENT = 1000

_CONSTANTS = {"pi": math.pi, "π": math.pi, "e": math.e}
_VARIABLES = ("u", "x", "y", "z", "t", "r")
_ALIASES = {"ln": "log", "fabs": "abs", "minimum": "min", "maximum": "max", "pow": "**"}
_ALIASES |= {"if": "where", "ifelse": "where", "power": "**", "ceiling": "ceil", "clamp": "clip"}
_ALIASES |= {arc + name[1:]: name for name in UFUNCS if name[0] == "a" for arc in ("arc", "ar")}
_COMPOSED: dict[str, Callable[..., Node]] = {
    "sech": lambda a: build("/", 1, build("cosh", a)),
    "sign": lambda a: build("-", build(">", a, 0), build("<", a, 0)),
    "hypot": lambda a, b: build("sqrt", build("+", build("**", a, 2), build("**", b, 2))),
    "mod": lambda a, b: build("-", a, build("*", b, build("floor", build("/", a, b)))),
    "clip": lambda a, low, high: build("min", build("max", a, low), high),
    "heaviside": lambda a, at_0=0.5: build("where", build("==", a, 0), at_0, build(">", a, 0)),
}
FUNCTIONS = sorted({*UFUNCS, *_COMPOSED, "abs", "min", "max", "where"} - {"**"})
_ARGUMENT_COUNTS = dict.fromkeys(("**", "atan2", "hypot", "mod", "min", "max"), 2)
_ARGUMENT_COUNTS |= {"where": 3, "clip": 3}
_COMMA_IN_NUMBER = re.compile(r"(?<![\w.])[0-9]+,[0-9]")
_DECIMAL_COMMA = "this looks like a decimal comma; write numbers with a point, as 0.5"
_ADVICE = {
    "=": "write the right-hand side only, and == to compare",
    "%": "write mod(a, b)",
    "[": "use round brackets; square ones choose a member of a family",
    "{": "use round brackets",
    "if": "write where(condition, a, b)",
    "or": "write an absolute value as abs(a)",
    "√": "write sqrt(a)",
    ".": "write functions without a module, as sin(x)",
}


@dataclass(frozen=True)
class Scope:
    """What a formula may use."""

    variables: tuple[str, ...]
    parameters: Mapping[str, Any]
    """Numbers; or text, for a definition."""
    families: Mapping[str, int]
    axes: int = 0
    """Of the grid, where derivatives and vectors are allowed."""
    definitions: dict[tuple[str, bool], Node | None] = field(default_factory=dict)
    """Those read so far, by name and by whether a member was at hand. None is being read."""


class Parser:
    """Recursive descent. From loose to tight: or, and, not, comparisons, + -, * /, signs, **."""

    def __init__(
        self, text: str, scope: Scope, key: str | None, member_at_hand: bool, nesting: int = 0
    ) -> None:
        self.text, self.scope, self.key = text, scope, key
        self.variables, self.parameters = scope.variables, scope.parameters
        self.families, self.member_at_hand = scope.families, member_at_hand
        self.tokens, self.nesting = tokenize(text)[::-1], nesting

    def whole(self) -> Node:
        """It may be a vector."""
        if self.tokens[-1].kind == "end":
            raise InputError("the expression is empty", self.key)
        tree = self._either()
        self._expect("")
        return tree

    def _either(self) -> Node:
        node = self._both()
        while sign := self._take("or"):
            node = self._build(sign, "or", node, self._both())
        return node

    def _both(self) -> Node:
        node = self._comparison()
        while sign := self._take("and"):
            node = self._build(sign, "and", node, self._comparison())
        return node

    def _comparison(self) -> Node:
        if sign := self._take("not"):
            return self._build(sign, "not", self._nested(sign, self._comparison))
        operands, signs = [self._sum()], []
        while sign := self._take(*COMPARISONS):
            signs.append(sign)
            operands.append(self._sum())
        pairs = zip(signs, pairwise(operands), strict=True)
        tests = [self._build(sign, sign.text, *pair) for sign, pair in pairs]
        return reduce(lambda a, b: build("and", a, b), tests or operands)

    def _sum(self) -> Node:
        # Long sums are added in groups, which keeps the tree shallow.
        groups, terms = [self._product()], 1
        while sign := self._take("+", "-"):
            term = self._product()
            if terms % 64:
                groups[-1] = self._build(sign, sign.text, groups[-1], term)
            else:
                groups.append(term if sign.text == "+" else self._build(sign, "neg", term))
            terms += 1
        return reduce(lambda a, b: self._build(self.tokens[-1], "+", a, b), groups)

    def _product(self) -> Node:
        node = self._factor()
        while sign := self._take("*", "/"):
            node = self._build(sign, sign.text, node, self._factor())
        return node

    def _factor(self) -> Node:
        if sign := self._take("+", "-"):
            operand = self._nested(sign, self._factor)
            return operand if sign.text == "+" else self._build(sign, "neg", operand)
        if sign := self._take("not"):  # after an operator, as in 2*~(x > 0)
            return self._build(sign, "not", self._nested(sign, self._factor))
        node = self._atom()
        if sign := self._take("**"):
            return self._build(sign, "**", node, self._nested(sign, self._factor))
        return node

    def _atom(self) -> Node:
        token = self.tokens.pop()
        if token.kind == "number":
            return self._finite(token, number(float(token.text)))
        if token.kind == "name":
            return self._call(token) if self._take("(") else self._name(token)
        if token.text == "[" and self.scope.axes:
            components = self._arguments(token)
            self._expect("]")
            return self._fitting(token, vectors.vector, components, self.scope.axes)
        if token.text != "(":
            self._fail(token, _ADVICE.get(token.text, "a number, a name or ( is needed here"))
        node = self._nested(token, self._either)
        self._expect(")")
        return node

    def _call(self, token: Token) -> Node:
        op = _ALIASES.get(loosely(token.text), loosely(token.text))
        if op == "grain":
            return self._grain(token)
        if vectors.SYNONYMS.get(op, op) in vectors.FUNCTIONS:
            return self._derivative(token, vectors.SYNONYMS.get(op, op))
        if op not in (*FUNCTIONS, *REDUCTIONS, "**"):
            if token.text in self.families:
                self._fail(token, f"write {token.text}[1] to choose a member, or * to multiply")
            if token.text in (*self.variables, *self.parameters, *_CONSTANTS):
                self._fail(token, f"{token.text} is no function; write * to multiply")
            known = [*FUNCTIONS, *(REDUCTIONS if self.families else ())]
            hint = nearest(op, [*known, *vectors.FUNCTIONS] if self.scope.axes else known)
            hint = hint if hint.endswith("?") else "docs/expressions.md lists the functions"
            self._fail(token, f"unknown function {brief(token.text)}; {hint}")
        if op in REDUCTIONS and (op not in FUNCTIONS or (self.families and self._one_argument())):
            return self._reduction(token, op)
        args = self._arguments(token)
        inside = self.text[token.at : self.tokens[-1].at]
        self._expect(")")
        wanted = _ARGUMENT_COUNTS.get(op, 1) + (op == "heaviside" and len(args) == 2)
        if len(args) > wanted and _COMMA_IN_NUMBER.search(inside):
            self._fail(token, f"{token.text} has too many arguments: {_DECIMAL_COMMA}")
        if op in ("min", "max", "hypot") and len(args) > wanted:
            return reduce(lambda a, b: self._build(token, op, a, b), args)
        if len(args) != wanted:
            noun = "arguments" if wanted > 1 else "argument"
            self._fail(token, f"{token.text} takes {wanted} {noun}, not {len(args)}")
        return self._build(token, op, *args)

    def _arguments(self, token: Token) -> list[Node]:
        args = [self._nested(token, self._either)]
        while self._take(","):
            args.append(self._nested(token, self._either))
        return args

    def _derivative(self, token: Token, function: str) -> Node:
        if not self.scope.axes:
            places = "a rate, an energy, output.fields or the analysis"
            self._fail(
                token, f"{token.text} cannot be used here; derivatives may stand in {places}"
            )
        args = self._arguments(token)
        self._expect(")")
        return self._fitting(token, vectors.called, function, args, self.scope.axes)

    def _definition(self, token: Token, name: str) -> Node:
        known, entry = self.scope.definitions, (name, self.member_at_hand)
        if entry not in known:
            known[entry], key = None, f"definitions.{name}"
            self._nested(token, lambda: number(0))  # A chain of definitions counts as nesting.
            parser = Parser(self.parameters[name], self.scope, key, entry[1], self.nesting + 1)
            try:
                known[entry] = parser.whole()
            except InputError as error:
                in_use = self.nesting == 0 and not (self.key or "definitions").startswith(
                    "definitions"
                )
                where = f" (as {self.key} uses it)" if in_use else ""
                raise InputError(error.cause + where, error.key) from None
        if (tree := known[entry]) is None:
            open_ones = [each for (each, _), found in known.items() if found is None]
            circle = " uses ".join([*open_ones[open_ones.index(name) :], name])
            raise InputError(f"is defined by itself ({circle})", f"definitions.{name}")
        return tree

    def _fitting(self, token: Token, rule: Callable[..., Node], *args: Any) -> Node:
        try:
            return rule(*args)
        except vectors.Misfit as cause:
            self._fail(token, str(cause))

    def _grain(self, token: Token) -> Node:
        name = f"grain({self.tokens[-1].text})"
        if name not in self.variables:
            cause = "grain takes the name of a family, and serves in output.fields and the analysis"
            self._fail(token, cause)
        self.tokens.pop()
        self._expect(")")
        return variable(name)

    def _one_argument(self) -> bool:
        depth = 0
        for token in reversed(self.tokens):
            depth += (token.text in ("(", "[")) - (token.text in (")", "]"))
            if depth < 0 or (depth == 0 and token.text == ","):
                return depth < 0
        return True

    def _reduction(self, token: Token, op: str) -> Node:
        if not self.families or not self._one_argument():
            cause = f"{op} takes one argument and runs over the members of a field with a count"
            self._fail(token, cause + ("" if self.families else "; there is none here"))
        outside, self.member_at_hand = self.member_at_hand, True
        operand = self._nested(token, self._either)
        self.member_at_hand = outside
        self._expect(")")
        if vectors.is_vector(operand) and op == "sum":
            return Node("vector", tuple(Node("over", (each,), op) for each in operand.args))
        if vectors.is_vector(operand):
            self._fail(token, vectors.NOT_A_NUMBER)
        return Node("over", (operand,), op)

    def _name(self, token: Token) -> Node:
        word = token.text
        is_index = word == INDEX and self.member_at_hand
        if not is_index and word not in self.variables and word not in self.parameters:
            word = self._respelled(token)
        if not is_index and word not in self.variables:
            if isinstance(self.parameters.get(word), str):
                return self._definition(token, word)
            return number(self.parameters[word] if word in self.parameters else _CONSTANTS[word])
        if word in self.parameters:
            self._fail(token, f"{word} is a variable here; give the parameter another name")
        return self._member(token, word) if word in self.families else variable(word)

    def _member(self, token: Token, family: str) -> Node:
        if self._take("["):
            index = self._nested(token, self._either)
            self._expect("]")
            return member(family, index)
        if not self.member_at_hand:
            cause = f"{family} has {self.families[family]} members; choose one, as {family}[1]"
            self._fail(token, f"{cause}, or reduce them, as sum({family})")
        return member(family, variable(INDEX))

    def _respelled(self, token: Token) -> str:
        """The constant of this name, or the one known name that differs only in letter case."""
        word = token.text
        if word in _CONSTANTS:
            return word
        if word == INDEX and self.families:
            self._fail(token, "i numbers the members in a family's own keys, or in a reduction")
        if word == "T" and "t" in self.variables and set(self.variables) - set("xyzt"):
            self._fail(token, "unknown name 'T'; define it, or write t if it is the time")
        if word in _VARIABLES:
            allowed = ", ".join(self.variables)
            advice = f"this expression is in {allowed}" if allowed else "a constant is needed"
            self._fail(token, f"{word} cannot be used here; {advice}")
        for names in ((*self.variables, *self.parameters), _CONSTANTS):
            matches = sorted({name for name in names if loosely(name) == loosely(word)})
            if len(matches) > 1:
                self._fail(token, f"{word} could be {' or '.join(matches)}; match the letter case")
            if matches:
                return matches[0]
        if loosely(word) in (*FUNCTIONS, *_ALIASES):
            self._fail(token, f"{word} needs its argument in brackets, as {word}(...)")
        if self.tokens[-1].text == ".":
            self._fail(token, _ADVICE["."])
        hint = nearest(word, (*self.variables, *self.parameters, "pi", "e"))
        kind = "field or a parameter" if set(self.variables) - set(_VARIABLES) else "parameter"
        self._fail(token, f"unknown name {brief(word)}; define it as a {kind}, or {hint}")

    def _build(self, token: Token, op: str, *args: Node) -> Node:
        if any(map(vectors.is_vector, args)):
            return self._fitting(token, vectors.operated, op, args, partial(self._build, token, op))
        if op == "**" and args[0].op != "number" and abs(args[1].constant or 0) > MAX_EXPONENT:
            self._fail(token, f"the exponent is past the limit of {MAX_EXPONENT}")
        if op in ("/", "mod") and args[1].constant == 0:
            self._fail(token, "this divides by zero")
        return self._finite(token, _COMPOSED[op](*args) if op in _COMPOSED else build(op, *args))

    def _finite(self, token: Token, node: Node) -> Node:
        if not math.isfinite(node.constant or 0):
            self._fail(token, f"this gives {node.value}, not a finite number")
        return node

    def _nested(self, token: Token, rule: Callable[[], Node]) -> Node:
        self.nesting += 1
        if self.nesting > MAX_NESTING:
            self._fail(token, f"the nesting is past the limit of {MAX_NESTING} levels")
        node = rule()
        self.nesting -= 1
        return node

    def _take(self, *signs: str) -> Token | None:
        return self.tokens.pop() if self.tokens[-1].text in signs else None

    def _expect(self, sign: str) -> None:
        token = self.tokens.pop()
        if token.text == sign:
            return
        if token.text == ",":
            decimal = self.text[token.at + 1 : token.at + 2].isdigit()
            self._fail(token, _DECIMAL_COMMA if decimal else "a comma cannot stand here")
        if token.kind == "end" or token.text in (")", "]"):
            self._fail(token, "the brackets do not match")
        if token.text in _ADVICE:
            self._fail(token, _ADVICE[token.text])
        if token.kind != "sign" or token.text == "(":
            self._fail(token, "an operator is missing; write * to multiply")
        self._fail(token, f"{brief(token.text)} is not allowed here")

    def _fail(self, token: Token, cause: str) -> NoReturn:
        start = max(0, token.at - 30)
        before, after = "..." if start else "", "..." if start + 60 < len(self.text) else ""
        excerpt = before + self.text[start : start + 60] + after
        place = "the end" if token.kind == "end" else f"character {token.at + 1}"
        raise InputError(f"at {place} of {excerpt!r}: {cause}", self.key)

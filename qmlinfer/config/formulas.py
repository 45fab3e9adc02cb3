"""Cobaya's stock ``lambda`` definitions, known by their form. No text is ever run."""

import ast
import math
from typing import NamedTuple

#: What each name means to the theory, as Cobaya would write it.
STOCK = {
    "As": "lambda logA: 1e-10 * np.exp(logA)",
    "logA": "lambda As: np.log(1e10 * As)",
    "cosmomc_theta": "lambda theta_MC_100: theta_MC_100 / 100",
    "theta_MC_100": "lambda cosmomc_theta: 100 * cosmomc_theta",
    "A": "lambda As: 1e9 * As",
    "clamp": "lambda As, tau: 1e9 * As * np.exp(-2 * tau)",
    "h": "lambda H0: H0 / 100",
    "omegamh2": "lambda omegam, H0: omegam * (H0 / 100)**2",
    "omegamh3": "lambda omegam, H0: omegam * (H0 / 100)**3",
    "S8": "lambda sigma8, omegam: sigma8 * (omegam / 0.3)**0.5",
    "s8h5": "lambda sigma8, H0: sigma8 / (H0 / 100)**0.5",
    "s8omegamp5": "lambda sigma8, omegam: sigma8 * omegam**0.5",
    "s8omegamp25": "lambda sigma8, omegam: sigma8 * omegam**0.25",
    "DHBBN": "lambda DH: 1e5 * DH",
}


class _Product(NamedTuple):
    """A number times powers of factors: the one form that all spellings of a definition share."""

    number: float
    powers: dict[str, float]

    def times(self, other: "_Product") -> "_Product":
        factors = self.powers | other.powers
        powers = {name: self.powers.get(name, 0) + other.powers.get(name, 0) for name in factors}
        return _Product(self.number * other.number, powers)

    def to_the(self, exponent: float) -> "_Product":
        powers = {name: power * exponent for name, power in self.powers.items()}
        return _Product(math.pow(self.number, exponent), powers)

    def equals(self, other: "_Product") -> bool:
        return self.powers == other.powers and math.isclose(self.number, other.number)


def is_formula(value: object) -> bool:
    """Tell whether a value is the text of a ``lambda``."""
    return isinstance(value, str) and value.lstrip().startswith("lambda")


def stock_name(text: str) -> str | None:
    """Return the parameter whose stock definition this is, however its product is arranged."""
    try:
        form = _product(_parsed(text).body)
    except (SyntaxError, ValueError, ArithmeticError, RecursionError, MemoryError):
        return None
    matches = (name for name, stock in STOCK.items() if form.equals(_product(_parsed(stock).body)))
    return next(matches, None)


def arguments(name: str) -> list[str]:
    """Return the parameters from which a stock definition makes `name`."""
    return [argument.arg for argument in _parsed(STOCK[name]).args.args]


def _parsed(text: str) -> ast.Lambda:
    function = ast.parse(text.strip(), mode="eval").body
    if not isinstance(function, ast.Lambda) or function.args.defaults or function.args.kwonlyargs:
        raise ValueError("not a plain lambda")
    return function


def _product(node: ast.expr) -> _Product:
    match node:
        case ast.Constant(value=int(number) | float(number)):
            return _Product(float(number), {})
        case ast.Name(id=name):
            return _Product(1, {name: 1})
        case ast.UnaryOp(op=ast.USub(), operand=operand):
            return _product(operand).times(_Product(-1, {}))
        case ast.BinOp(left=left, op=ast.Mult(), right=right):
            return _product(left).times(_product(right))
        case ast.BinOp(left=left, op=ast.Div(), right=right):
            return _product(left).times(_product(right).to_the(-1))
        case ast.BinOp(left=left, op=ast.Pow(), right=right) if not _product(right).powers:
            return _product(left).to_the(_product(right).number)
        case ast.Call(func=ast.Attribute(value=ast.Name(id="np"), attr=name), args=[argument]):
            return _call(name, _product(argument))
    raise ValueError("not a product of powers")


def _call(function: str, argument: _Product) -> _Product:
    factors = sorted((name, float(power)) for name, power in argument.powers.items())
    if function == "sqrt":
        return argument.to_the(0.5)
    if function == "exp":  # exp(a x) = exp(x)^a
        return _Product(1, {f"exp {factors}": argument.number})
    return _Product(1, {f"{function} {argument.number:.9g} {factors}": 1})

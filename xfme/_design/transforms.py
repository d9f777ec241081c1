"""The transforms of a formula as data: each column as an expression in plain numbers.

While a formula is fitted, whatever a transform takes from the data, such as a centre or its knots,
is written into an expression. That can be stored, compared with another fit's, and evaluated at new
values. It is interpreted from a short list of functions, and never run as code.
"""

import ast
import inspect
import operator
import re
from collections.abc import Callable, Mapping, Sequence
from functools import reduce
from typing import Any, NamedTuple

import numpy as np
import scipy

from xfme._arrays import Array

_OPERATORS: dict[type, Callable[..., Any]] = {
    ast.Add: operator.add,
    ast.Sub: operator.sub,
    ast.Mult: np.multiply,
    ast.Div: np.divide,
    ast.FloorDiv: np.floor_divide,
    ast.Mod: np.mod,
    ast.Pow: np.float_power,
    ast.BitAnd: np.logical_and,
    ast.BitOr: np.logical_or,
    ast.USub: np.negative,
    ast.UAdd: np.positive,
    ast.Invert: np.logical_not,
    ast.Eq: operator.eq,
    ast.NotEq: operator.ne,
    ast.Lt: operator.lt,
    ast.LtE: operator.le,
    ast.Gt: operator.gt,
    ast.GtE: operator.ge,
}
_OF_NUMPY = (
    "abs absolute arccos arcsin arcsinh arctan arctanh cbrt ceil clip cos cosh deg2rad exp exp2 "
    "expm1 floor log log10 log1p log2 maximum minimum polyval power radians reciprocal sign sin "
    "sinh sqrt square tan tanh where"
)
_NUMBER = re.compile(r"(?<![\w.])\d+\.\d+(e[-+]?\d+)?")
_AFFINE = ("center", "scale", "standardize")
_CUBIC = {"cr": "natural_spline", "cs": "natural_spline", "cc": "periodic_spline"}


class Definition(NamedTuple):
    """How one factor of a column follows from the formula's variables."""

    variables: Sequence[str]
    expression: str | None = "v0"  # of the variables v0, v1, ...; None if it cannot be evaluated
    # These stand in for an expression that is missing, or whose variable is no coordinate.
    checksum: int = 0  # of the values, if they depend on the other replicates
    sd: float | None = None

    @property
    def meaning(self) -> tuple[object, ...]:
        """What must agree between two fits, but for rounding, for the factor to be the same."""
        text = _NUMBER.sub(lambda number: f"{float(number[0]):.9g}", self.expression or "")
        return *self.variables, text, self.checksum


def evaluate(expression: str, values: Sequence[Any]) -> Array:
    """Evaluate a stored expression, given the values of its variables. Anything else is refused."""
    variables = {f"v{number}": value for number, value in enumerate(values)}
    try:
        with np.errstate(all="ignore"):
            result = _value(ast.parse(expression, mode="eval").body, variables)
        return np.broadcast_to(result, np.broadcast_shapes(*map(np.shape, values)))
    except (SyntaxError, KeyError, TypeError, IndexError, RecursionError) as error:
        raise ValueError(f"cannot evaluate {expression}") from error


def _value(node: ast.expr, variables: Mapping[str, Any]) -> Any:
    match node:
        case ast.Name(name):
            return variables[name]
        case ast.Constant(str() as text):
            return text
        case ast.Constant(int() | float() as number):
            return float(number)
        case ast.List(items):
            return np.array([_value(item, variables) for item in items])
        case ast.UnaryOp(sign, operand):
            return _OPERATORS[type(sign)](_value(operand, variables))
        case ast.BinOp(left, sign, right) | ast.Compare(left, [sign], [right]):
            return _OPERATORS[type(sign)](_value(left, variables), _value(right, variables))
        case ast.Call(ast.Name(name) | ast.Attribute(ast.Name("np"), name), arguments, []):
            return _FUNCTIONS[name](*(_value(argument, variables) for argument in arguments))
    raise KeyError(ast.dump(node))


def _b_spline(x: Array, knots: Array, degree: float, number: float) -> Array:
    """Evaluate one B-spline. Beyond the knots it goes on as the polynomial of the outer piece."""
    coefficients = 1.0 * (np.arange(len(knots) - int(degree) - 1) == number)
    return np.asarray(scipy.interpolate.BSpline(knots, coefficients, int(degree))(x))


def _natural_spline(x: Array, knots: Array, values: Array) -> Array:
    """Evaluate the cubic spline with these values at its knots, which is linear beyond them."""
    spline = scipy.interpolate.CubicSpline(knots, values, bc_type="natural")
    inside = np.clip(x, knots[0], knots[-1])
    return np.asarray(spline(inside) + spline(inside, 1) * (x - inside))


def _periodic_spline(x: Array, knots: Array, values: Array) -> Array:
    closed = np.append(values[:-1], values[0])
    return np.asarray(scipy.interpolate.CubicSpline(knots, closed, bc_type="periodic")(x))


_FUNCTIONS: dict[str, Callable[..., Any]] = {name: getattr(np, name) for name in _OF_NUMPY.split()}
_FUNCTIONS |= {
    "I": np.asarray,
    "b_spline": _b_spline,
    "natural_spline": _natural_spline,
    "periodic_spline": _periodic_spline,
}


class Freezer(ast.NodeTransformer):
    """Writes into a factor's code whatever its transforms take from the data.

    This is for the formula that is being fitted, which is run as code in any case.
    """

    def __init__(self, columns: Mapping[str, Any]) -> None:
        """Take the data of the factor's symbols, in the order of its variables."""
        from formulaic.transforms import TRANSFORMS

        self._names = {**TRANSFORMS, **columns}
        self._symbols = list(columns)

    def expressions(self, code: str) -> list[str]:
        """Return an expression for each column of a factor."""
        node = ast.parse(code, mode="eval").body
        match node:
            case ast.Call(ast.Name("C"), [labels, *_]):
                return [self._text(labels)]
            case ast.Call(ast.Name("poly" | "bs" | "cr" | "cs" | "cc" as name), [x, *_]):
                function, options, state = self._fitted(node)
                inner = self._text(x)
                if name == "poly":
                    return _polynomials(inner, options, state)
                if options["extrapolation"] == "clip":
                    ends = ", ".join(
                        str(float(state[f"{end}_bound"])) for end in ("lower", "upper")
                    )
                    inner = f"clip({inner}, {ends})"
                knots = list(map(float, state["knots"]))
                if name == "bs":
                    degree = options["degree"]
                    numbers = range(not options["include_intercept"], len(knots) - degree - 1)
                    return [f"b_spline({inner}, {knots}, {degree}, {number})" for number in numbers]
                at_knots = dict(function(np.array(knots), _state=state)).values()
                return [
                    f"{_CUBIC[name]}({inner}, {knots}, {values.tolist()})" for values in at_knots
                ]
        return [self._text(node)]

    def visit_Name(self, node: ast.Name) -> ast.expr:
        return ast.Name(f"v{self._symbols.index(node.id)}") if node.id in self._symbols else node

    def visit_Attribute(self, node: ast.Attribute) -> ast.AST:
        return ast.Constant(np.pi) if ast.unparse(node) == "np.pi" else self.generic_visit(node)

    def visit_Call(self, node: ast.Call) -> ast.AST:
        if isinstance(node.func, ast.Name) and node.func.id in _AFFINE:
            state = self._fitted(node)[2]
            centre = 0.0 if state["center"] is None else float(state["center"])
            scale = 1.0 if state["scale"] is None else float(state["scale"])
            return ast.parse(
                f"(({self._text(node.args[0])}) - {centre}) / {scale}", mode="eval"
            ).body
        if np.ndim(value := self._run(node)) == 0:  # such as age.mean()
            return ast.Constant(float(value))
        return self.generic_visit(node)

    def _text(self, node: ast.expr) -> str:
        return ast.unparse(self.visit(node))

    def _run(self, node: ast.expr) -> Any:
        return eval(ast.unparse(node), self._names)

    def _fitted(self, call: ast.Call) -> tuple[Any, dict[str, Any], dict[str, Any]]:
        """Call one of formulaic's stateful transforms. Return it, its arguments and its state."""
        function = self._run(call.func)
        arguments = [self._run(argument) for argument in call.args]
        keywords = {str(keyword.arg): self._run(keyword.value) for keyword in call.keywords}
        state: dict[str, Any] = {}
        function(*arguments, **keywords, _state=state)
        bound = inspect.signature(function).bind(*arguments, **keywords)
        bound.apply_defaults()
        return function, bound.arguments, state


def _polynomials(inner: str, options: Mapping[str, Any], state: Mapping[str, Any]) -> list[str]:
    """Write the columns of `poly`. Orthogonal ones follow from their three-term recurrence."""
    if options["raw"]:
        return [f"({inner}) ** {power}" for power in range(1, options["degree"] + 1)]
    alpha = state["alpha"]
    norms = state["norms2"]
    centre = float(alpha[0])
    monic = [np.poly1d([0.0]), np.poly1d([1.0])]
    for k in range(options["degree"]):
        ratio = norms[k] / norms[k - 1] if k else 0.0
        monic.append(np.poly1d([1.0, centre - alpha[k]]) * monic[-1] - monic[-2] * ratio)
    scaled = (monic[k + 1].coeffs / np.sqrt(norms[k]) for k in range(1, options["degree"] + 1))
    return [f"polyval({coefficients.tolist()}, ({inner}) - {centre})" for coefficients in scaled]


def with_constant_spanned(transform: Callable[..., Any]) -> Callable[..., Any]:
    """Tell formulaic that the columns of a cubic spline add up to one, unless they are constrained.

    It then drops the first wherever the constant is in the model already, as it does for a factor.
    """
    from formulaic.materializers.types import FactorValues
    from formulaic.transforms import stateful_transform

    def spline(*arguments: Any, _state: Any = None, **keywords: Any) -> Any:
        columns = transform(*arguments, **keywords, _state=_state)
        spans_constant = bool(np.allclose(reduce(np.add, dict(columns).values()), 1))
        return FactorValues(columns, spans_intercept=spans_constant, drop_field=1)

    return stateful_transform(spline)  # type: ignore[no-any-return]

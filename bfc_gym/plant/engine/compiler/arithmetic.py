"""Each operation of a graph as LLVM's instructions, on all the lanes of a slot at once."""

import math
import struct
from collections.abc import Callable, Sequence

from bfc_gym.plant.engine.program import LANES

# Rare enough to be left to the C library, lane by lane.
_FROM_LIBRARY = ("asinh", "atan", "sin", "cos", "erf")
_COMPARISONS = {"less": "olt", "less_equal": "ole", "equal": "oeq"}
# ln 2 in two parts. The first is short enough that its product with an exponent is exact.
_LN2_HIGH = round(math.log(2) * 2**32) / 2**32
_LN2_LOW = -4.2009150726810846e-11
# Adding this rounds to a whole number, and leaves that number, plus the exponent's bias, in the lowest bits.
_ROUNDER = 1.5 * 2**52 + 1023
_EXP_FLOOR = -709

REAL, _WHOLE, _TRUTH = (f"<{LANES} x {each}>" for each in ("double", "i64", "i1"))
DECLARATIONS = (
    *(f"declare {REAL} @llvm.{name}.v{LANES}f64({REAL})" for name in ("sqrt", "fabs")),
    f"declare {REAL} @llvm.fmuladd.v{LANES}f64({REAL}, {REAL}, {REAL})",
    *(f"declare double @{name}(double)" for name in _FROM_LIBRARY),
)


def number(value: float) -> str:
    return _literal("double", f"0x{_bits(value):016X}")


class Arithmetic:
    """Collects the `lines` of one function. Values are LLVM's names and literals."""

    def __init__(self) -> None:
        self.lines: list[str] = []

    def emit(self, instruction: str) -> str:
        name = f"%v{len(self.lines)}"
        self.lines.append(f"{name} = {instruction}")
        return name

    def broadcast(self, scalar: str) -> str:
        first = self.emit(f"insertelement {REAL} poison, double {scalar}, i32 0")
        mask = f"<{LANES} x i32> zeroinitializer"
        return self.emit(f"shufflevector {REAL} {first}, {REAL} poison, {mask}")

    def negative(self, a: str) -> str:
        return self.emit(f"fneg {REAL} {a}")

    def multiply_add(self, a: str, b: str, c: str) -> str:
        return self._intrinsic("fmuladd", a, b, c)

    def apply(self, op: str, a: str, b: str = "") -> str:
        apply = self.apply
        match op:
            case "add" | "sub" | "mul" | "div":
                return self.emit(f"f{op} {REAL} {a}, {b}")
            case "inv":
                return apply("div", number(1), a)
            case "sqrt" | "abs":
                return self._intrinsic("fabs" if op == "abs" else op, a)
            case "min" | "max":
                return self._where(b, "olt" if op == "min" else "ogt", a, b, a)
            case "less" | "less_equal" | "equal":
                return self._where(a, _COMPARISONS[op], b, number(1), number(0))
            case "if":
                return self._where(a, "une", number(0), b, number(0))
            # PyBaMM's barrier on each open-circuit potential is log(1 + exp(x)), with x mostly far below 0.
            case "exp":
                return self._zero_if_all(a, "ole", _EXP_FLOOR, self._exp)
            case "log":
                return self._zero_if_all(a, "oeq", 1, self._log)
            case "pow":
                return self._exp(apply("mul", b, self._log(a)))
            case "tanh":
                denominator = apply("add", self._exp(apply("add", a, a)), number(1))
                return apply("sub", number(1), apply("div", number(2), denominator))
            case "sinh" | "cosh":
                rising = self._exp(a)
                twice = apply("sub" if op == "sinh" else "add", rising, apply("inv", rising))
                return apply("mul", twice, number(0.5))
            case "entry":
                return self._each_lane(a, self._entry)
        return self._each_lane(a, lambda x: self.emit(f"call double @{op}(double {x})"))

    def _zero_if_all(self, x: str, comparison: str, bound: float, function: Callable[[str], str]) -> str:
        """`function` is exactly 0 where the comparison holds, so it is skipped if that is in all lanes."""
        label = f"b{len(self.lines)}"
        self.lines.append(f"br label %{label}.test\n{label}.test:")
        holds = self.emit(f"fcmp {comparison} {REAL} {x}, {number(bound)}")
        everywhere = self.emit(f"icmp eq i{LANES} {self.emit(f'bitcast {_TRUTH} {holds} to i{LANES}')}, -1")
        self.lines.append(f"br i1 {everywhere}, label %{label}.end, label %{label}.work\n{label}.work:")
        result = function(x)
        self.lines.append(f"br label %{label}.end\n{label}.end:")
        return self.emit(f"phi {REAL} [{number(0)}, %{label}.test], [{result}, %{label}.work]")

    def _exp(self, x: str) -> str:
        """2^k · e^r, with r within ln 2 / 2 of 0. At the ends of the range, 2^k is 0 or infinite."""
        x = self.apply("min", self.apply("max", x, number(_EXP_FLOOR)), number(710))
        rounded = self.multiply_add(x, number(1 / math.log(2)), number(_ROUNDER))
        k = self.apply("sub", rounded, number(_ROUNDER))
        r = self.multiply_add(k, number(-_LN2_LOW), self.multiply_add(k, number(-_LN2_HIGH), x))
        power = self._as_real(self._integer("shl", self._as_whole(rounded), 52))
        return self.apply("mul", self._polynomial(r, [1 / math.factorial(n) for n in range(13)]), power)

    def _log(self, x: str) -> str:
        """k ln 2 + 2 atanh((m − 1) / (m + 1)), with m from √½ to √2. A subnormal x counts as about 1e-308."""
        apply, lowest = self.apply, _bits(math.sqrt(0.5))
        shifted = self._integer("add", self._as_whole(x), _bits(1) - lowest)
        biased = self._as_real(self._integer("or", self._integer("lshr", shifted, 52), _bits(2**52)))
        m = self._as_real(self._integer("add", self._integer("and", shifted, 2**52 - 1), lowest))
        s = apply("div", apply("sub", m, number(1)), apply("add", m, number(1)))
        series = apply("mul", s, self._polynomial(apply("mul", s, s), [2 / n for n in range(1, 20, 2)]))
        result = self.multiply_add(apply("sub", biased, number(2**52 + 1023)), number(math.log(2)), series)
        result = self._where(x, "olt", number(math.inf), result, x)
        outside = self._where(x, "oeq", number(0), number(-math.inf), number(math.nan))
        return self._where(x, "ogt", number(0), result, outside)

    def _polynomial(self, x: str, coefficients: Sequence[float]) -> str:
        """By Estrin's scheme, whose steps need not wait for each other as Horner's do."""
        terms = [number(each) for each in coefficients]
        while len(terms) > 1:
            pairs = [terms[i : i + 2] for i in range(0, len(terms), 2)]
            terms = [self.multiply_add(pair[1], x, pair[0]) if pair[1:] else pair[0] for pair in pairs]
            x = self.apply("mul", x, x)
        return terms[0]

    def _entry(self, index: str) -> str:
        whole = self.emit(f"fptosi double {index} to i64")
        return self.emit(f"load double, ptr {self.emit(f'getelementptr double, ptr @tables, i64 {whole}')}")

    def _each_lane(self, x: str, function: Callable[[str], str]) -> str:
        result = "poison"
        for lane in range(LANES):
            scalar = function(self.emit(f"extractelement {REAL} {x}, i32 {lane}"))
            result = self.emit(f"insertelement {REAL} {result}, double {scalar}, i32 {lane}")
        return result

    def _where(self, a: str, comparison: str, b: str, then: str, otherwise: str) -> str:
        holds = self.emit(f"fcmp {comparison} {REAL} {a}, {b}")
        return self.emit(f"select {_TRUTH} {holds}, {REAL} {then}, {REAL} {otherwise}")

    def _intrinsic(self, name: str, *operands: str) -> str:
        arguments = ", ".join(f"{REAL} {each}" for each in operands)
        return self.emit(f"call {REAL} @llvm.{name}.v{LANES}f64({arguments})")

    def _integer(self, instruction: str, a: str, b: int) -> str:
        return self.emit(f"{instruction} {_WHOLE} {a}, {_literal('i64', str(b))}")

    def _as_whole(self, a: str) -> str:
        return self.emit(f"bitcast {REAL} {a} to {_WHOLE}")

    def _as_real(self, a: str) -> str:
        return self.emit(f"bitcast {_WHOLE} {a} to {REAL}")


def _literal(scalar: str, text: str) -> str:
    return f"<{', '.join([f'{scalar} {text}'] * LANES)}>"


def _bits(value: float) -> int:
    return int.from_bytes(struct.pack(">d", value))

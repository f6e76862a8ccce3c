"""A program's instructions as LLVM's text: straight-line code over all lanes at once.

Each function is an hl_routine of src_c/hlcore.h. Elementary functions other than exp are the
kernel's own, called through a table.
"""

import math
import re
import struct
import sys
from collections.abc import Iterable, Mapping

from hlcore.kernel.equations._codes import ON_ANY_ROW, OPERATIONS

_ARITHMETIC = {"add": "fadd", "subtract": "fsub", "multiply": "fmul", "divide": "fdiv"}
_COMPARISONS = {"less": "olt", "less_equal": "ole", "equal": "oeq"}
_ROUNDER = 1.5 * 2**52  # adding it leaves the nearest whole number in the low bits of the sum
_LOG_TWO = (6.93147180369123816490e-01, 1.90821492927058770002e-10)  # a short part, and the rest
_EXPONENT_BIAS = 1023
# 2^f to 2e-10 for |f| <= 1/2. It is exact at both ends, so its pieces join and differences of it
# are smooth: (2^f - 1) / f is interpolated at cos(j pi / 6) / 2.
_POWER_OF_TWO = (
    1.0,
    0.6931471805599453,
    0.24022651084117244,
    0.055504108963660016,
    0.009618030782511498,
    0.0013333482453776239,
    0.00015469731975688414,
    1.5303702472055544e-05,
)
_AVX512_LANES, _SCALE = 8, "@llvm.x86.avx512.mask.scalef.pd.512"
_CALL_PLACES = "%first", "%second"
_EACH_ROW = ["br label %each_row", "each_row:", "%row = phi i64 [0, %entry], [%next, %each_row]"]
_NEXT_ROW = [
    "%next = add i64 %row, 1",
    "%more = icmp slt i64 %next, %count",
    "br i1 %more, label %each_row, label %done",
]


class _Routine:
    def __init__(
        self, lanes: int, arguments: Mapping[int, tuple[str, int]], first_spare: int, is_rough: bool
    ) -> None:
        self._is_rough = is_rough
        self.lanes, self.vector = lanes, f"<{lanes} x double>"
        self._arguments, self._first_spare = arguments, first_spare
        self._values: dict[int, str] = {}  # what each register holds, once read or written
        self.lines: list[str] = []

    def translate(self, operation: str, result: int, *operands: int) -> None:
        value = self._values[result] = self._computed(operation, *operands)
        if result < self._first_spare:
            self.lines.append(f"store {self.vector} {value}, ptr {self._address(result)}")

    def end_unless_more_rows_than(self, rows: int) -> None:
        is_wanted = self._let(f"icmp sgt i64 %count, {rows}")
        self.lines += [f"br i1 {is_wanted}, label %after_{rows}, label %done", f"after_{rows}:"]

    def _computed(self, operation: str, a: int, b: int, c: int) -> str:
        vector, x = self.vector, self._read(a)
        if operation in _ARITHMETIC:
            return self._let(f"{_ARITHMETIC[operation]} {vector} {x}, {self._read(b)}")
        if operation in _COMPARISONS:
            return self._where(_COMPARISONS[operation], x, self._read(b), self._splat(1.0))
        match operation:
            case "copy":
                return x
            case "negate":
                return self._negated(x)
            case "multiply_add":
                return self._intrinsic("fmuladd", x, self._read(b), self._read(c))
            case "multiply_subtract":
                return self._intrinsic("fmuladd", x, self._read(b), self._negated(self._read(c)))
            case "subtract_product":
                return self._intrinsic("fmuladd", self._negated(x), self._read(b), self._read(c))
            case "sqrt":
                return self._intrinsic("sqrt", x)
            case "select":
                return self._where("une", x, "zeroinitializer", self._read(b), self._read(c))
            case "exp":
                return self._rough_exponential(x) if self._is_rough else self._exponential(x)
            case "finite":
                return self._where(
                    "ole", self._intrinsic("fabs", x), self._splat(sys.float_info.max), x
                )
        return self._called(operation, x, *([self._read(b)] if operation == "power" else []))

    def _exponential(self, x: str) -> str:
        """As in src_c/elementary.h. It is common, and a call would double its cost."""
        vector = self.vector
        x = self._clamped(x, -746.0, 710.0)  # beyond which it is 0 or infinite anyway
        shifted = self._intrinsic("fmuladd", x, self._splat(1 / math.log(2)), self._splat(_ROUNDER))
        twos = self._let(f"fsub {vector} {shifted}, {self._splat(_ROUNDER)}")
        for part in _LOG_TWO:
            x = self._intrinsic("fmuladd", twos, self._splat(-part), x)
        series = self._polynomial([1 / math.factorial(k) for k in range(13)], x)
        return self._times_power_of_two(series, twos, shifted)

    def _rough_exponential(self, x: str) -> str:
        """Half the work, as a power of 2. The bounds give the bits of 0 and of infinity."""
        vector, whole = self.vector, f"<{self.lanes} x i64>"
        x = self._clamped(x, -_EXPONENT_BIAS * math.log(2), (_EXPONENT_BIAS + 1) * math.log(2))
        to_twos, rounder = self._splat(1 / math.log(2)), self._splat(_ROUNDER + _EXPONENT_BIAS)
        shifted = self._intrinsic("fmuladd", x, to_twos, rounder)
        minus_twos = self._let(f"fsub {vector} {rounder}, {shifted}")
        fraction = self._intrinsic("fmuladd", x, to_twos, minus_twos)
        power = self._with_exponent(self._let(f"bitcast {vector} {shifted} to {whole}"))
        return self._let(f"fmul {vector} {power}, {self._polynomial(_POWER_OF_TWO, fraction)}")

    def _clamped(self, x: str, low: float, high: float) -> str:
        for test, bound in (("olt", low), ("ogt", high)):
            x = self._where(test, x, self._splat(bound), self._splat(bound), x)
        return x

    def _polynomial(self, coefficients: Iterable[float], x: str) -> str:
        """By Estrin's scheme, whose chain of dependent operations is a third of Horner's."""
        terms = [self._splat(each) for each in coefficients]
        while len(terms) > 1:
            pairs = zip(terms[::2], terms[1::2], strict=False)
            unpaired = terms[len(terms) // 2 * 2 :]
            terms = [self._intrinsic("fmuladd", b, x, a) for a, b in pairs] + unpaired
            x = self._let(f"fmul {self.vector} {x}, {x}")
        return terms[0]

    def _with_exponent(self, biased: str) -> str:
        whole = f"<{self.lanes} x i64>"
        bits = self._let(f"shl {whole} {biased}, {self._splat(52)}")
        return self._let(f"bitcast {whole} {bits} to {self.vector}")

    def _times_power_of_two(self, result: str, twos: str, shifted: str) -> str:
        vector, whole = self.vector, f"<{self.lanes} x i64>"
        if self.lanes == _AVX512_LANES:  # no lane is masked, and 4 asks for the usual rounding
            operands = f"{vector} {result}, {vector} {twos}, {vector} undef, i8 -1, i32 4"
            return self._let(f"call {vector} {_SCALE}({operands})")
        # The power goes in as two halves, each of which is an ordinary number.
        bits = self._let(f"bitcast {vector} {shifted} to {whole}")
        biased = self._let(f"add {whole} {bits}, {self._splat(2 * _EXPONENT_BIAS)}")
        half = self._let(f"lshr {whole} {biased}, {self._splat(1)}")
        for exponent in (half, self._let(f"sub {whole} {biased}, {half}")):
            result = self._let(f"fmul {vector} {result}, {self._with_exponent(exponent)}")
        return result

    def _called(self, operation: str, *values: str) -> str:
        for value, place in zip(values, _CALL_PLACES, strict=False):
            self.lines.append(f"store {self.vector} {value}, ptr {place}")
        entry = self._let(f"getelementptr ptr, ptr %functions, i64 {OPERATIONS.index(operation)}")
        function = self._let(f"load ptr, ptr {entry}")
        self.lines.append(f"call void {function}(ptr %first, ptr %second)")
        return self._let(f"load {self.vector}, ptr %first")

    def _where(self, test: str, x: str, y: str, then: str, other: str = "zeroinitializer") -> str:
        vector = self.vector
        holds = self._let(f"fcmp {test} {vector} {x}, {y}")
        return self._let(f"select <{self.lanes} x i1> {holds}, {vector} {then}, {vector} {other}")

    def _intrinsic(self, name: str, *values: str) -> str:
        listed = ", ".join(f"{self.vector} {value}" for value in values)
        return self._let(f"call {self.vector} @llvm.{name}.v{self.lanes}f64({listed})")

    def _negated(self, value: str) -> str:
        return self._let(f"fneg {self.vector} {value}")

    def _splat(self, number: float) -> str:
        is_whole = isinstance(number, int)
        text = f"i64 {number}" if is_whole else f"double 0x{struct.pack('>d', number).hex()}"
        return f"<{', '.join([text] * self.lanes)}>"

    def _read(self, register: int) -> str:
        if register not in self._values:
            self._values[register] = self._let(f"load {self.vector}, ptr {self._address(register)}")
        return self._values[register]

    def _address(self, register: int) -> str:
        base, offset = self._arguments.get(register, ("%registers", register))
        return self._let(f"getelementptr {self.vector}, ptr {base}, i64 {offset}")

    def _let(self, expression: str) -> str:
        self.lines.append(f"%v{len(self.lines)} = {expression}")
        return f"%v{len(self.lines) - 1}"


def _side_by_side(lines: list[str]) -> list[str]:
    """In order of depth, so that independent chains take turns and share their constants. It suits
    a routine that reads no register that it writes."""
    depth = dict.fromkeys(("%registers", "%functions"), 0)
    levels = []
    for line in lines:
        names = re.findall(r"%\w+", line)
        levels.append(1 + max(depth.get(name, 0) for name in names))
        depth |= {k: levels[-1] for k in names if k not in depth or k in _CALL_PLACES}
    return [line for _, line in sorted(zip(levels, lines, strict=True), key=lambda pair: pair[0])]


def module_text(
    programs: Mapping[str, Iterable[Iterable[int]]],
    lanes: int,
    n_states: int,
    row_registers: Iterable[range],
    first_spare: int,
    is_rough: bool,
) -> str:
    """`row_registers` are those that stand for a routine's three rows. If it `is_rough`, the
    exponentials of time that the steps need have only nine digits."""
    rows, vector = ("%state", "%shift", "%slope"), f"<{lanes} x double>"
    arguments = {
        register: (row, i)
        for row, registers in zip(rows, row_registers, strict=True)
        for i, register in enumerate(registers)
    }
    lines = [
        f"declare {vector} @llvm.{name}.v{lanes}f64({', '.join([vector] * count)})"
        for name, count in (("fmuladd", 3), ("sqrt", 1), ("fabs", 1))
    ]
    if lanes == _AVX512_LANES:
        lines.append(f"declare {vector} {_SCALE}({vector}, {vector}, {vector}, i8, i32)")
    for name, instructions in programs.items():
        routine = _Routine(lanes, arguments, first_spare, is_rough and name == "time_terms")
        for operation, *registers in instructions:
            routine.translate(OPERATIONS[operation], *registers)
            row, entry = arguments.get(registers[0], ("", 0))
            finished, part = divmod(entry + 1, n_states)
            if name == "variations" and row == "%slope" and finished > 1 and not part:
                routine.end_unless_more_rows_than(finished)
        lines += [
            f"define void @{name}(ptr %registers, ptr %functions, ptr %states, ptr %shifts, "
            "ptr %slopes, i64 %count) #0 {",
            "entry:",
            f"%first = alloca {vector}",
            f"%second = alloca {vector}",
            # Around a loop, LLVM would first copy every constant to the stack.
            *(_EACH_ROW if name in ON_ANY_ROW else ["%row = add i64 0, 0"]),
            f"%offset = mul i64 %row, {n_states}",
            *(f"{row} = getelementptr {vector}, ptr {row}s, i64 %offset" for row in rows),
            *(_side_by_side(routine.lines) if name == "time_terms" else routine.lines),
            *(_NEXT_ROW if name in ON_ANY_ROW else ["br label %done"]),
            "done:",
            "ret void",
            "}",
        ]
    lines.append(f'attributes #0 = {{ nounwind "min-legal-vector-width"="{64 * lanes}" }}')
    return "\n".join(lines)

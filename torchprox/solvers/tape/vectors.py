"""Eight doubles that a kernel treats as one value, for loops that are too short or too tangled for the compiler.

Where a function takes a `count`, it concerns only that many lanes, and memory beyond them is not touched.
"""

import operator
from collections.abc import Callable
from typing import Any

from llvmlite import ir
from numba import types
from numba.core import cgutils
from numba.extending import intrinsic, models, overload, register_model

WIDTH = 8
Vector = Any
_DOUBLES, _INT = ir.VectorType(ir.DoubleType(), WIDTH), ir.IntType(32)


class _Vector(types.Type):
    pass


@register_model(_Vector)
class _Model(models.PrimitiveModel):
    def __init__(self, manager: Any, kind: _Vector) -> None:
        super().__init__(manager, kind, _DOUBLES)


_VECTOR = _Vector("vector")


def _call(builder: Any, name: str, result: Any, *args: Any, **options: Any) -> Any:
    kind = ir.FunctionType(result, [each.type for each in args])
    return builder.call(cgutils.get_or_insert_function(builder.module, kind, f"llvm.{name}"), args, **options)


def _spread(builder: Any, x: Any) -> Any:
    one = builder.insert_element(ir.VectorType(x.type, WIDTH)(ir.Undefined), x, _INT(0))
    return builder.shuffle_vector(one, one, ir.VectorType(_INT, WIDTH)(None))


def _mask(builder: Any, count: Any) -> Any:
    return builder.icmp_signed("<", ir.VectorType(count.type, WIDTH)(list(range(WIDTH))), _spread(builder, count))


@intrinsic
def spread(context: Any, x: Any) -> Any:
    return _VECTOR(types.float64), lambda c, b, _, args: _spread(b, args[0])


@intrinsic
def load(context: Any, pointer: Any, place: Any, count: Any) -> Any:
    """From doubles or singles. The other lanes are zero."""

    def generate(c: Any, builder: Any, signature: Any, args: Any) -> Any:
        kind, bits = ir.VectorType(c.get_value_type(pointer.dtype), WIDTH), pointer.dtype.bitwidth
        address = builder.bitcast(builder.gep(args[0], [args[1]]), kind.as_pointer())
        found = _call(builder, f"masked.load.v8f{bits}.p0", kind, address, _INT(4), _mask(builder, args[2]), kind(None))
        return builder.fpext(found, _DOUBLES)

    return _VECTOR(pointer, types.intp, types.intp), generate


@intrinsic
def store(context: Any, pointer: Any, place: Any, count: Any, x: Any) -> Any:
    def generate(c: Any, builder: Any, signature: Any, args: Any) -> None:
        address = builder.bitcast(builder.gep(args[0], [args[1]]), _DOUBLES.as_pointer())
        _call(builder, "masked.store.v8f64.p0", ir.VoidType(), args[3], address, _INT(8), _mask(builder, args[2]))

    return types.none(types.CPointer(types.float64), types.intp, types.intp, _VECTOR), generate


@intrinsic
def filled(context: Any, x: Any, count: Any, other: Any) -> Any:
    """x, with the number `other` in the other lanes."""
    signature = _VECTOR(_VECTOR, types.intp, types.float64)
    return signature, lambda c, b, _, args: b.select(_mask(b, args[1]), args[0], _spread(b, args[2]))


@intrinsic
def summed(context: Any, x: Any) -> Any:
    def generate(c: Any, builder: Any, signature: Any, args: Any) -> Any:
        double = ir.DoubleType()
        return _call(builder, "vector.reduce.fadd.v8f64", double, double(-0.0), args[0], fastmath=["reassoc"])

    return types.float64(_VECTOR), generate


@intrinsic
def root(context: Any, x: Any) -> Any:
    return _VECTOR(_VECTOR), lambda c, b, _, args: _call(b, "sqrt.v8f64", _DOUBLES, *args)


@intrinsic
def with_sign(context: Any, x: Any, y: Any) -> Any:
    return _VECTOR(_VECTOR, _VECTOR), lambda c, b, _, args: _call(b, "copysign.v8f64", _DOUBLES, *args)


def _define(function: Callable[..., Any], instruction: str) -> None:
    @intrinsic
    def apply(context: Any, x: Any, y: Any) -> Any:
        return _VECTOR(_VECTOR, _VECTOR), lambda c, b, _, args: getattr(b, instruction)(*args, flags=["contract"])

    overload(function)(lambda x, y: (lambda x, y: apply(x, y)) if x == y == _VECTOR else None)


for _name, _instruction in {"add": "fadd", "sub": "fsub", "mul": "fmul", "truediv": "fdiv"}.items():
    _define(getattr(operator, _name), _instruction)


@intrinsic
def pointer_to(context: Any, address: Any, scalar: Any) -> Any:
    """The entries of a type such as `np.float32` at an address."""
    result = types.CPointer(scalar.instance_type)
    return result(types.int64, scalar), lambda c, b, _, args: b.inttoptr(args[0], c.get_value_type(result))

"""Arrays for kernels from the addresses of tensors, which cost a tenth of what `Tensor.numpy` does."""

from typing import Any

from numba import types
from numba.core import cgutils
from numba.extending import intrinsic

Batch = tuple[int, int, int, Any]
"""The addresses of a contiguous input and of its output, the length of a row, and a number of their type."""


@intrinsic
def rows_of(typing: Any, batch: Any, first: Any, count: Any) -> Any:
    """`count` rows of the input and of the output, each as one vector."""
    kind = types.Array(batch[3], 1, "C")

    def code(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        *addresses, length, like = cgutils.unpack_tuple(builder, args[0])
        start, size = (builder.mul(rows, length) for rows in args[1:])
        step, arrays = length.type(context.get_abi_sizeof(like.type)), []
        for address in addresses:
            data = builder.gep(builder.inttoptr(address, like.type.as_pointer()), [start])
            array = context.make_array(kind)(context, builder)
            context.populate_array(array, data=data, shape=[size], strides=[step], itemsize=step, meminfo=None)
            arrays.append(array._getvalue())
        return context.make_tuple(builder, signature.return_type, arrays)

    return types.UniTuple(kind, 2)(batch, types.intp, types.intp), code

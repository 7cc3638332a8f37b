"""Matrices for kernels, which cannot allocate: their product, and a view of one by address."""

from llvmlite import binding, ir
from numba import types
from numba.extending import get_cython_function_address, intrinsic

binding.add_symbol("otmap_sgemm", get_cython_function_address("scipy.linalg.cython_blas", "sgemm"))


@intrinsic
def product(typing, out, keep, a, turn_a, b, turn_b):  # type: ignore[no-untyped-def]
    """Inside a kernel, set `out = keep * out + a @ b`, for C-contiguous float32 matrices.

    Call it as `product(out, keep, a, turn_a, b, turn_b)`; each `turn` transposes its factor.
    """

    def generate(context, builder, signature, values):  # type: ignore[no-untyped-def]
        from numba.core import cgutils

        c, left, right = (
            context.make_array(signature.args[k])(context, builder, values[k]) for k in (0, 2, 4)
        )
        (rows, columns), left_shape, right_shape = (
            [builder.trunc(size, ir.IntType(32)) for size in cgutils.unpack_tuple(builder, m.shape)]
            for m in (c, left, right)
        )
        letters = [
            builder.select(values[k], ir.IntType(8)(ord("T")), ir.IntType(8)(ord("N")))
            for k in (5, 3)
        ]
        inner = builder.select(values[3], *left_shape)

        def by_address(*scalars):  # type: ignore[no-untyped-def]
            return [cgutils.alloca_once_value(builder, scalar) for scalar in scalars]

        # BLAS counts by columns, so it is asked for the transposed product.
        arguments = by_address(*letters, columns, rows, inner, ir.FloatType()(1))
        arguments += [right.data, *by_address(right_shape[1]), left.data]
        arguments += [*by_address(left_shape[1], values[1]), c.data, *by_address(columns)]
        kind = ir.FunctionType(ir.VoidType(), [argument.type for argument in arguments])
        builder.call(cgutils.get_or_insert_function(builder.module, kind, "otmap_sgemm"), arguments)

    matrix = types.float32[:, ::1]
    return types.void(matrix, types.float32, matrix, types.boolean, matrix, types.boolean), generate


@intrinsic
def matrix_at(typing, address, rows, columns):  # type: ignore[no-untyped-def]
    """The floats at an address. `numba.carray` would need numba's runtime."""
    kind = types.float32[:, ::1]

    def generate(context, builder, signature, values):  # type: ignore[no-untyped-def]
        array, size = context.make_array(kind)(context, builder), values[2].type(4)
        data = builder.inttoptr(values[0], array.data.type)
        strides = [builder.mul(values[2], size), size]
        context.populate_array(
            array, data=data, shape=list(values[1:]), strides=strides, itemsize=size, meminfo=None
        )
        return array._getvalue()

    return kind(types.int64, types.intp, types.intp), generate

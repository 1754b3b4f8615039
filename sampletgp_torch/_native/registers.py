"""8 × 8 tiles as values that compiled loops keep in vector registers.

BLAS takes longer to accept a call than to multiply two such tiles, and LLVM does not find the
register blocking by itself. In memory, tiles are C-ordered `(n, 8, 8)` arrays; an operation that
names an array and an index reads that tile from there. Indices are not checked.
"""

import math
from collections.abc import Callable
from typing import Any

import numpy as np
from llvmlite import ir
from numba import types
from numba.core import cgutils
from numba.extending import models, register_model

from .compile import intrinsic
from .types import Floats

WIDTH = 8
_ROW = ir.VectorType(ir.DoubleType(), WIDTH)
_TILE = ir.ArrayType(_ROW, WIDTH)
_INDEX = ir.IntType(64)
_LANES = ir.VectorType(ir.IntType(32), WIDTH)
_CACHE_LINE = 64  # bytes, and also one row

Tile = Any
"""A tile in registers; it exists only inside compiled code."""


class _TileType(types.Type):
    def __init__(self) -> None:
        super().__init__("sampletgp_tile")


@register_model(_TileType)
class _TileModel(models.PrimitiveModel):
    def __init__(self, manager: Any, kind: Any) -> None:
        super().__init__(manager, kind, _TILE)


_tile = _TileType()


def new_tiles(*shape: int) -> Floats:
    """Zeroed `(*shape, 8, 8)` tiles whose rows do not straddle cache lines."""
    size = math.prod(shape) * WIDTH**2
    memory = np.zeros(size + WIDTH)
    skip = -memory.ctypes.data % _CACHE_LINE // 8
    return memory[skip : skip + size].reshape(*shape, WIDTH, WIDTH)


class _Code:
    """Writes LLVM code. A tile is a list of its rows."""

    def __init__(self, context: Any, builder: Any) -> None:
        self.context = context
        self.builder = builder

    def address(self, kind: Any, array: Any, index: Any) -> Any:
        data = self.context.make_array(kind)(self.context, self.builder, array).data
        return self.builder.gep(data, [self.builder.mul(index, _INDEX(WIDTH**2))])

    def row_address(self, address: Any, row: int) -> Any:
        start = self.builder.gep(address, [_INDEX(WIDTH * row)])
        return self.builder.bitcast(start, _ROW.as_pointer())

    def spread(self, address: Any, row: int, column: int) -> Any:
        """One entry from memory, in every lane."""
        entry = self.builder.gep(address, [_INDEX(WIDTH * row + column)])
        return self.repeat(self.builder.load(entry))

    def repeat(self, entry: Any) -> Any:
        first = self.builder.insert_element(_ROW(None), entry, ir.IntType(32)(0))
        return self.shuffle(first, first, [0] * WIDTH)

    def shuffle(self, first: Any, second: Any, lanes: list[int]) -> Any:
        return self.builder.shuffle_vector(first, second, _LANES(lanes))

    def fused(self, a: Any, b: Any, c: Any) -> Any:
        """`a b + c`."""
        prototype = ir.FunctionType(_ROW, [_ROW] * 3)
        name = f"llvm.fmuladd.v{WIDTH}f64"
        function = cgutils.get_or_insert_function(self.builder.module, prototype, name)
        return self.builder.call(function, [a, b, c])

    def unpack(self, tile: Any) -> list[Any]:
        return [self.builder.extract_value(tile, row) for row in range(WIDTH)]

    def pack(self, rows: list[Any]) -> Any:
        tile = _TILE(None)
        for index, row in enumerate(rows):
            tile = self.builder.insert_value(tile, row, index)
        return tile


def _operation(write: Callable[..., Any], result: Any, *kinds: Any) -> tuple[Any, Any]:
    """Signature and code of `write(code, *operands)`; an array and its index become an address."""
    if any(isinstance(kind, types.Array) and kind.layout != "C" for kind in kinds):
        raise TypeError("Tiles must be C-ordered.")

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        code = _Code(context, builder)
        operands = []
        remaining = zip(kinds, arguments, strict=True)
        for kind, value in remaining:
            if isinstance(kind, types.Array):
                operands.append(code.address(kind, value, next(remaining)[1]))
            else:
                operands.append(code.unpack(value))
        rows = write(code, *operands)
        return context.get_dummy_value() if rows is None else code.pack(rows)

    return result(*kinds), generate


@intrinsic
def zero(typing_context: Any) -> Any:
    return _operation(lambda code: [_ROW([0.0] * WIDTH)] * WIDTH, _tile)


@intrinsic
def load(typing_context: Any, array: Any, index: Any) -> Any:
    def write(code: _Code, address: Any) -> list[Any]:
        return [code.builder.load(code.row_address(address, i), align=8) for i in range(WIDTH)]

    return _operation(write, _tile, array, types.int64)


@intrinsic
def store(typing_context: Any, array: Any, index: Any, tile: Any) -> Any:
    def write(code: _Code, address: Any, rows: list[Any]) -> None:
        for i, row in enumerate(rows):
            code.builder.store(row, code.row_address(address, i), align=8)

    return _operation(write, types.void, array, types.int64, _tile)


@intrinsic
def add(typing_context: Any, first: Any, second: Any) -> Any:
    return _operation(lambda code, a, b: list(map(code.builder.fadd, a, b)), _tile, _tile, _tile)


@intrinsic
def subtract(typing_context: Any, first: Any, second: Any) -> Any:
    return _operation(lambda code, a, b: list(map(code.builder.fsub, a, b)), _tile, _tile, _tile)


@intrinsic
def transpose(typing_context: Any, tile: Any) -> Any:
    def write(code: _Code, rows: list[Any]) -> list[Any]:
        for bit in (1, 2, 4):  # swap this bit of the row with the same bit of the column
            upper = [WIDTH + j - bit if j & bit else j for j in range(WIDTH)]
            lower = [WIDTH + j if j & bit else j + bit for j in range(WIDTH)]
            rows = [
                code.shuffle(rows[i & ~bit], rows[i | bit], lower if i & bit else upper)
                for i in range(WIDTH)
            ]
        return rows

    return _operation(write, _tile, _tile)


def _product(array: Any, flip: bool) -> tuple[Any, Any]:
    def write(code: _Code, total: list[Any], address: Any, right: list[Any]) -> list[Any]:
        for k in range(WIDTH):
            for i in range(WIDTH):
                entry = code.spread(address, k, i) if flip else code.spread(address, i, k)
                total[i] = code.fused(entry, right[k], total[i])
        return total

    return _operation(write, _tile, _tile, array, types.int64, _tile)


@intrinsic
def add_product(typing_context: Any, total: Any, array: Any, index: Any, right: Any) -> Any:
    """`total + array[index] @ right`."""
    return _product(array, flip=False)


@intrinsic
def add_flipped(typing_context: Any, total: Any, array: Any, index: Any, right: Any) -> Any:
    """`total + array[index].T @ right`."""
    return _product(array, flip=True)


def _substitution(array: Any, flip: bool) -> tuple[Any, Any]:
    def write(code: _Code, address: Any, rows: list[Any]) -> list[Any]:
        order = list(range(WIDTH) if flip else reversed(range(WIDTH)))
        for done, k in enumerate(order, 1):
            rows[k] = code.builder.fmul(rows[k], code.spread(address, k, k))
            negated = code.builder.fneg(rows[k])
            for i in order[done:]:
                entry = code.spread(address, k, i) if flip else code.spread(address, i, k)
                rows[i] = code.fused(entry, negated, rows[i])
        return rows

    return _operation(write, _tile, array, types.int64, _tile)


@intrinsic
def divide(typing_context: Any, array: Any, index: Any, right: Any) -> Any:
    """`R⁻¹ right` for the upper triangle `R` in `array[index]`, stored with `1 / Rᵢᵢ`."""
    return _substitution(array, flip=False)


@intrinsic
def divide_flipped(typing_context: Any, array: Any, index: Any, right: Any) -> Any:
    """`R⁻ᵀ right`, likewise."""
    return _substitution(array, flip=True)


@intrinsic
def add_entrywise(typing_context: Any, total: Any, first: Any, second: Any) -> Any:
    """`total + first * second`."""
    return _operation(lambda code, c, a, b: list(map(code.fused, a, b, c)), *[_tile] * 4)


@intrinsic
def differences(typing_context: Any, vectors: Any, left: Any, right: Any, factor: Any) -> Any:
    """`factor (x[:, None] − y)`, for the rows `left` and `right` of `(..., 8)` vectors."""

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        code = _Code(context, builder)
        data = code.address(vectors, arguments[0], _INDEX(0))
        x, y = (builder.gep(data, [builder.mul(row, _INDEX(WIDTH))]) for row in arguments[1:3])
        across = builder.load(code.row_address(y, 0), align=8)
        rows = [builder.fsub(code.spread(x, 0, i), across) for i in range(WIDTH)]
        return code.pack([builder.fmul(row, code.repeat(arguments[3])) for row in rows])

    return _tile(vectors, types.int64, types.int64, types.float64), generate


def _row_move(target: Any, source: Any, accumulate: bool) -> tuple[Any, Any]:
    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        code = _Code(context, builder)

        def row(kind: Any, array: Any, index: Any) -> Any:
            data = code.address(kind, array, _INDEX(0))
            return code.row_address(builder.gep(data, [builder.mul(index, _INDEX(WIDTH))]), 0)

        written = row(target, *arguments[:2])
        value = builder.load(row(source, *arguments[2:]), align=8)
        if accumulate:
            value = builder.fadd(value, builder.load(written, align=8))
        builder.store(value, written, align=8)
        return context.get_dummy_value()

    return types.void(target, types.int64, source, types.int64), generate


@intrinsic
def copy_row(typing_context: Any, target: Any, i: Any, source: Any, j: Any) -> Any:
    """Row `i` of the target's tiles, counted through all of them, becomes the source's row `j`."""
    return _row_move(target, source, accumulate=False)


@intrinsic
def add_row(typing_context: Any, target: Any, i: Any, source: Any, j: Any) -> Any:
    """Likewise, but added to it."""
    return _row_move(target, source, accumulate=True)

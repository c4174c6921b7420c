"""How kernels are compiled."""

from __future__ import annotations

import sys
from collections.abc import Callable
from typing import Any, TypeVar, cast

import numba
from llvmlite import ir
from numba.core import cgutils
from numba.extending import intrinsic, register_jitable
from numpy.typing import NDArray

Array = NDArray[Any]
Function = TypeVar("Function", bound=Callable[..., Any])
KERNELS: list[Any] = []


def kernel(function: Function) -> Function:
    """Compile on first use. Never `parallel`: numba's OpenMP layer kills the children that Airflow forks.

    Callers allocate the arrays: each NumPy function in a kernel is compiled too, and takes longer than its loops.
    """
    options = {"nogil": True, "no_cfunc_wrapper": True, "error_model": "numpy"}
    try:
        compiled = numba.njit(function, cache=True, **options)
    except RuntimeError:  # no writable folder for the cache, so compile in every process
        compiled = numba.njit(function, **options)
    KERNELS.append(compiled)
    return cast(Function, compiled)


def cache_folders() -> list[str]:
    """Return the folder in which each kernel is cached, or an empty list if some kernel has none."""
    folders = [compiled.stats.cache_path for compiled in KERNELS]
    return folders if all(folders) else []


def helper(function: Function) -> Function:
    """Mark a function that only kernels call. It is cached as part of them, so it must stand in their file."""
    return cast(Function, register_jitable(error_model="numpy")(function))


def read_only(array: Array) -> Array:
    """Return a read-only view of the array.

    Otherwise a kernel would be compiled once for Arrow's buffers, which are read-only, and again for NumPy's.
    """
    view = array.view()
    view.flags.writeable = False
    return view


def _prefetch(typing_context: Any, array: Any, index: Any) -> Any:
    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        data = context.make_array(signature.args[0])(context, builder, arguments[0]).data
        address = builder.bitcast(builder.gep(data, [arguments[1]]), cgutils.voidptr_t)
        word = ir.IntType(32)
        declared = ir.FunctionType(ir.VoidType(), [cgutils.voidptr_t, word, word, word])
        function = cgutils.get_or_insert_function(builder.module, declared, "llvm.prefetch.p0")
        builder.call(function, [address, word(0), word(3), word(1)])  # read, keep close, data
        return context.get_dummy_value()

    return numba.types.void(array, index), generate


# prefetch(array, index) asks the processor to fetch an element that a later iteration needs.
# It changes no result; the kernels otherwise spend most of their time waiting for memory.
prefetch: Callable[[Array, Any], None] = intrinsic(_prefetch)


def _load_word(typing_context: Any, array: Any, index: Any) -> Any:
    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        data = context.make_array(signature.args[0])(context, builder, arguments[0]).data
        address = builder.bitcast(builder.gep(data, [arguments[1]]), ir.IntType(64).as_pointer())
        word = builder.load(address, align=1)
        return word if sys.byteorder == "little" else builder.bswap(word)

    return numba.types.uint64(array, index), generate


# load_word(data, at) gives the 8 bytes from `data[at]` as a little-endian number, in one instruction.
load_word: Callable[[Array, Any], Any] = intrinsic(_load_word)

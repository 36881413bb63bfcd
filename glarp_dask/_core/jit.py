"""The one way in which inner loops are compiled."""

import sys
from collections.abc import Callable
from typing import Any, TypeVar, cast

import numba
from numba.core import event
from numba.core.codegen import JITCodeLibrary
from numba.core.compiler import Compiler

from glarp_dask._core.errors import log

Function = TypeVar("Function", bound=Callable[..., Any])

# Sums may be reordered so that they vectorise, but NaN and infinity keep their meaning.
# numba's isfinite tests x − x, which reordering can fold to zero: in a kernel, write abs(x) < np.inf.
_FAST_MATH = {"reassoc", "contract", "nsz", "arcp"}
# A callee that is not inlined exists twice, with its sums in different orders. Which one runs then depends on
# whether the process compiled the kernel or loaded it, and two workers would differ in the last bit.
_SETTINGS = {"nogil": True, "error_model": "numpy", "fastmath": _FAST_MATH, "forceinline": True}


class _Notice(event.Listener):
    """Tells someone at a terminal, once, why nothing seems to happen."""

    given = False

    def on_start(self, started: Any) -> None:
        ours = str(getattr(started.data["dispatcher"], "__module__", "")).startswith("glarp_dask")
        if ours and not self.given and sys.__stderr__ and sys.__stderr__.isatty():
            _Notice.given = True
            log.info("Compiling for this machine, which can take half a minute. Later runs reuse it.")

    def on_end(self, ended: Any) -> None:
        pass


event.register("numba:compile", _Notice())


class _InlinedLibrary(JITCodeLibrary):
    """Code that only ever runs inside its callers, which optimise it and turn it into machine code.

    numba would do both for the callee too, and so once more for each level of calls.
    """

    def _optimize_final_module(self) -> None:
        self._finalized = True
        self._get_module_for_linking()  # it keeps a copy for the callers
        self._finalized = False
        for function in self._final_module.functions:
            if not function.is_declaration:
                function.linkage = "available_externally"


class _InliningCompiler(Compiler):
    def compile_extra(self, func: Any) -> Any:
        self.state.library = _InlinedLibrary(self.state.targetctx.codegen(), func.__qualname__)
        return super().compile_extra(func)


def kernel(**options: Any) -> Callable[[Function], Function]:
    """Compile with numba, releasing the GIL and caching on disk where that is possible.

    numba does not notice edits to a callee in another file, so a kernel calls only kernels of its own module,
    and the fixed arithmetic of `families.elementary`.
    """
    settings: Any = _SETTINGS | options
    stands_alone = not (options.get("no_cpython_wrapper") and options.get("no_cfunc_wrapper"))
    if not stands_alone:
        settings["pipeline_class"] = _InliningCompiler

    def compile_lazily(function: Function) -> Function:
        try:
            return cast(Function, numba.njit(cache=stands_alone, **settings)(function))
        except RuntimeError:  # neither the package nor the home directory is writable
            return cast(Function, numba.njit(**settings)(function))

    return compile_lazily


inner = kernel(no_cpython_wrapper=True, no_cfunc_wrapper=True, _nrt=False)
"""For a kernel that only kernels call and that allocates nothing, which compiles faster."""

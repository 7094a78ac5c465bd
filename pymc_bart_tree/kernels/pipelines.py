"""Numba's compiler, without the work that this package does not need.

Left to itself, Numba optimises every function and makes machine code for it, and then does both
again in each caller that takes it in. The sampler is some eighty small functions, nested ten
deep, and Python calls only the outermost. So the inner ones are kept as plain LLVM code, and all
are optimised together, once.
"""

import gc
from typing import Any

from llvmlite.binding import Linkage
from numba.core.codegen import JITCodeLibrary
from numba.core.compiler import Compiler, CompilerBase, DefaultPassBuilder
from numba.core.compiler_machinery import register_pass
from numba.core.lowering import Lower
from numba.core.typed_passes import NativeLowering

_SHARED = (Linkage.external, Linkage.weak_odr)


class _Code(JITCodeLibrary):
    """Code whose functions are not optimised one by one."""

    def _optimize_functions(self, module: Any) -> None:
        module.data_layout = self._codegen._data_layout


class _CodeForCallers(_Code):
    """Code that is only ever linked into other code."""

    def finalize(self) -> None:
        self._finalized = True

    def _callees(self) -> dict[Any, None]:
        """Return all that it calls, however deep, each once."""
        found: dict[Any, None] = {}
        for library in self._linking_libraries:
            if library not in found:
                found[library] = None
                found |= library._callees() if isinstance(library, _CodeForCallers) else {}
        return found

    def _get_module_for_linking(self) -> Any:
        """Link in the callees. Only an outer function asks, so those between copy nothing."""
        module = self._final_module.clone()
        for library in self._callees():
            inner = isinstance(library, _CodeForCallers)
            part = library._final_module if inner else library._get_module_for_linking()
            part = part.clone()
            for function in part.functions:  # Or the linker would drop what is not yet called.
                if not function.is_declaration and function.linkage == Linkage.linkonce_odr:
                    function.linkage = Linkage.weak_odr
            module.link_in(part)
        for function in module.functions:
            if not function.is_declaration and function.linkage in _SHARED:
                function.linkage = Linkage.linkonce_odr
        return module


@register_pass(mutates_CFG=True, analysis_only=False)
class _InnerLowering(NativeLowering):
    _name = "pymc_bart_tree_inner_lowering"

    def run_pass(self, state: Any) -> bool:
        state.library = _CodeForCallers(state.targetctx.codegen(), state.func_id.func_qualname)
        state.flags.no_compile = True
        super().run_pass(state)
        # Callers look a function up by its entry point. Any new built-in can stand in for that.
        key = object().__dir__
        state.targetctx.insert_user_function(key, state.cr.fndesc, [state.library])
        state.cr = state.cr._replace(cfunc=key)
        return True


class _LowerForSize(Lower):
    def pre_lower(self) -> None:
        self.function.attributes.add("optsize")
        super().pre_lower()


@register_pass(mutates_CFG=True, analysis_only=False)
class _InnerLoweringForSize(_InnerLowering):
    _name = "pymc_bart_tree_inner_lowering_for_size"
    lowering_class = _LowerForSize


class _Inner(CompilerBase):
    """For a function that only compiled code calls."""

    lowering: type = _InnerLowering

    def define_pipelines(self) -> list[Any]:
        """Return Numba's own pipeline, with another last stage."""
        pipeline = DefaultPassBuilder.define_nopython_pipeline(self.state)
        pipeline.passes = [
            (self.lowering if stage is NativeLowering else stage, description)
            for stage, description in pipeline.passes
        ]
        pipeline.finalize()
        return [pipeline]


class _InnerForSize(_Inner):
    """The same, but LLVM neither unrolls nor vectorises its loops.

    Loops over a tree run a handful of times, so both cost time at run and at compile time.
    The loops over rows are vectors already.
    """

    lowering = _InnerLoweringForSize


class _CodeForPython(_Code):
    """Code that takes in all that it calls."""

    def _optimize_final_module(self) -> None:
        """Optimise once. Numba's first, cheap round is not cheap on unoptimised code."""
        manager, *builder = _as_tuple(
            self._codegen._module_pass_manager(opt=2, slp_vectorize=False)
        )
        manager.run(self._final_module, *builder)


def _as_tuple(made: Any) -> tuple[Any, ...]:
    """Return a pass manager with the builder that it has since Numba 0.62."""
    return made if isinstance(made, tuple) else (made,)


class _Outer(Compiler):
    """For a function that Python calls. It is built only if the disk cache lacks the function."""

    def compile_extra(self, function: Any) -> Any:
        """Compile it. The garbage collector would take a tenth of the time, and find little."""
        self.state.library = _CodeForPython(self.state.targetctx.codegen(), function.__qualname__)
        self.state.library.enable_object_caching()
        collecting = gc.isenabled()
        gc.disable()
        try:
            return super().compile_extra(function)
        finally:
            if collecting:
                gc.enable()


_INNER = {"no_cpython_wrapper": True, "no_cfunc_wrapper": True}
# Options of `numba.njit`, for each kind of function.
COMPILERS: dict[str, dict[str, Any]] = {
    "outer": {"pipeline_class": _Outer, "no_cfunc_wrapper": True},
    "small": {"pipeline_class": _InnerForSize, **_INNER},
    "vectorised": {"pipeline_class": _Inner, **_INNER},
}

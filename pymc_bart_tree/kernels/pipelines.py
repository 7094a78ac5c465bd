"""Numba's compiler, without the work that this package does not need.

Left to itself, Numba optimises every function and makes machine code for it, and then does both
again in each caller that takes it in. The sampler is some eighty small functions, nested ten
deep, and Python calls only the outermost. So the inner ones are kept as plain LLVM code, and all
are optimised together, once.
"""

from typing import Any

from numba.core.codegen import JITCodeLibrary
from numba.core.compiler import CompilerBase, DefaultPassBuilder
from numba.core.compiler_machinery import register_pass
from numba.core.lowering import Lower
from numba.core.typed_passes import NativeLowering


class _CodeForCallers(JITCodeLibrary):
    """Code that is only ever linked into other code."""

    def _optimize_functions(self, module: Any) -> None:
        module.data_layout = self._codegen._data_layout

    def _optimize_final_module(self) -> None:
        pass

    def _finalize_final_module(self) -> None:
        self._finalized = True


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


class Inner(CompilerBase):
    """For a function that only compiled code calls."""

    lowering: type = _InnerLowering

    def define_pipelines(self) -> list[Any]:
        """Numba's own pipeline, with another last stage."""
        pipeline = DefaultPassBuilder.define_nopython_pipeline(self.state)
        pipeline.passes = [
            (self.lowering if stage is NativeLowering else stage, description)
            for stage, description in pipeline.passes
        ]
        pipeline.finalize()
        return [pipeline]


class InnerForSize(Inner):
    """The same, but LLVM neither unrolls nor vectorises its loops.

    Loops over a tree run a handful of times, so both cost time at run and at compile time.
    The loops over rows are vectors already.
    """

    lowering = _InnerLoweringForSize

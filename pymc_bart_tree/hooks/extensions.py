"""The private names through which PyMC takes a new distribution or a new step method."""

from typing import Any

from pymc_bart_tree.hooks.calls import unknown_pymc

try:
    from pymc.distributions.distribution import _support_point
    from pymc.logprob.abstract import _logprob
    from pymc.logprob.utils import local_remove_check_parameter
    from pymc.step_methods.compound import BlockedStep, StepMethodState
except ImportError as error:
    raise unknown_pymc(str(error)) from error

register_log_density = _logprob.register
register_starting_value = _support_point.register
remove_parameter_checks = local_remove_check_parameter  # A rewrite of a graph.


class StepMethod(BlockedStep):
    """A step method that adds nothing to PyMC's saved sampling state, nor to its progress bar."""

    _state_class = StepMethodState

    @staticmethod
    def _make_progressbar_update_functions() -> tuple[Any, ...]:
        return (lambda stats: {},)


def check_step_contract() -> None:
    """Refuse a PyMC that would not tell a step of a new chain, or of the end of tuning.

    Chains would then share their trees or their random numbers, and seem to agree.
    """
    starts = hasattr(BlockedStep, "setup_chain") or hasattr(BlockedStep, "set_rng")
    if not (starts and hasattr(BlockedStep, "stop_tuning")):
        raise unknown_pymc("it starts and tunes a chain in a new way")

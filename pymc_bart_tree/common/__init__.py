"""What every layer uses, and knows nothing of trees: warnings, the lock, and plain numbers."""

from pymc_bart_tree.common.lock import one_at_a_time, others_may_run
from pymc_bart_tree.common.numbers import Array, real_number, slices, whole_number
from pymc_bart_tree.common.warnings import ExtrapolationWarning, once_each, quietly, some, warn

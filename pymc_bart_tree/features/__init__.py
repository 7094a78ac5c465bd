"""Users' tables as cells or positions on axes.

The names here are those that higher layers share.
"""

from pymc_bart_tree.features.codes import Codes
from pymc_bart_tree.features.columns import UNSEEN, Column
from pymc_bart_tree.features.labels import axis_labels, column_labels, warn_about_order
from pymc_bart_tree.features.lookup import chosen_columns, column_or_vector, find_column
from pymc_bart_tree.features.raw import NUMBER, UNORDERED, RawColumn
from pymc_bart_tree.features.schema import Schema
from pymc_bart_tree.features.tables import Table, has_no_columns, match_columns, read_table

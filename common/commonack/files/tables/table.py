# ruff: noqa
# TRANSITIONAL: some import this module whole.
import sys
from commonack.files.table import *
from commonack.files.table import Cell as Cell  # MOVED
from commonack.files.table import MAX_BYTES as MAX_BYTES  # MOVED
from commonack.files.table import MAX_LINES as MAX_LINES  # MOVED
from commonack.files.table import Table as Table  # MOVED
from commonack.files.table import is_number as is_number  # MOVED

sys.modules[__name__] = sys.modules["commonack.files.table"]

# STUB
from commonack.files.table import find_header as find_header  # MOVED
from commonack.files.table import read_csv as read_csv  # MOVED

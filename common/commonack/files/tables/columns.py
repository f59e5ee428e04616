# STUB
from commonack.files.table import Chosen as Chosen  # MOVED
from commonack.files.table import MissingColumnsError as MissingColumnsError  # MOVED
from commonack.files.table import Need as Need  # MOVED
from commonack.files.table import describe_missing as describe_missing  # MOVED
from commonack.files.table import find_columns as find_columns  # MOVED
from commonack.files.table import note_aliases as note_aliases  # MOVED
from commonack.files.table import parse_chosen as parse_chosen  # MOVED

# STUB
from commonack.files.pipes import LineSplitter as LineSplitter  # MOVED
from commonack.files.pipes import read_chunk as read_chunk  # MOVED

# STUB
from commonack.files.appender import JsonLines as JsonLines  # MOVED

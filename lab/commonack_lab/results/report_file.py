# STUB
from commonack_lab.results.report import HtmlReport as HtmlReport  # MOVED

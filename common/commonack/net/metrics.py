# STUB
from commonack.net.status import Distribution as Distribution  # MOVED
from commonack.net.status import Histogram as Histogram  # MOVED
from commonack.net.status import Metric as Metric  # MOVED
from commonack.net.status import incidents_metric as incidents_metric  # MOVED

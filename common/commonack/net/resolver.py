# ruff: noqa
# TRANSITIONAL: some import this module whole.
import sys
from commonack.net.addresses import *
from commonack.net.addresses import Resolver as Resolver  # MOVED

sys.modules[__name__] = sys.modules["commonack.net.addresses"]

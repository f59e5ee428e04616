# ruff: noqa
# TRANSITIONAL: some import this module whole.
import sys
from commonack.wire.control import *
from commonack.wire.control import LIFETIME_SECONDS as LIFETIME_SECONDS  # MOVED
from commonack.wire.control import read_challenge as read_challenge  # MOVED
from commonack.wire.control import read_request as read_request  # MOVED
from commonack.wire.control import seal_request as seal_request  # MOVED

sys.modules[__name__] = sys.modules["commonack.wire.control"]

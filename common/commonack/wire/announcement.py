# STUB
from commonack.wire.control import ANNOUNCEMENT as ANNOUNCEMENT  # MOVED
from commonack.wire.control import ANNOUNCEMENT_BYTES as ANNOUNCEMENT_BYTES  # MOVED
from commonack.wire.control import LIFETIME_ROUNDS as LIFETIME_ROUNDS  # MOVED
from commonack.wire.control import PROBABILITY_BYTES as PROBABILITY_BYTES  # MOVED
from commonack.wire.control import Announcement as Announcement  # MOVED
from commonack.wire.control import open_announcement as open_announcement  # MOVED
from commonack.wire.control import seal_announcement as seal_announcement  # MOVED

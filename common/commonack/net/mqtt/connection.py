# STUB
from commonack.net.mqtt_connection import MAX_IN_FLIGHT as MAX_IN_FLIGHT  # MOVED
from commonack.net.mqtt_connection import Connection as Connection  # MOVED
from commonack.net.mqtt_connection import Packet as Packet  # MOVED
from commonack.net.mqtt_connection import connect as connect  # MOVED

# STUB
from commonack.net.mqtt_broker import Broker as Broker  # MOVED
from commonack.net.mqtt_broker import TlsFiles as TlsFiles  # MOVED
from commonack.net.mqtt_broker import parse_broker as parse_broker  # MOVED

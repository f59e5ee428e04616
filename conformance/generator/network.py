"""The key and the device of all these vectors. They are those of the protocol's worked examples."""

from commonack.keys import RootKey

KEY = RootKey(bytes(range(32)))
DEVICE = 42
BOOT = 0x0102030405
FIRST_NUMBER = BOOT << 24
FIRST_ROUND = 0x1122334455

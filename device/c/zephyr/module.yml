name: commonack
build:
  cmake: zephyr
  kconfig: zephyr/Kconfig

# The library's files, for CMakeLists.txt here and in zephyr/.
set(COMMONACK_SOURCES
  ${CMAKE_CURRENT_LIST_DIR}/src/bytes.c
  ${CMAKE_CURRENT_LIST_DIR}/src/chance.c
  ${CMAKE_CURRENT_LIST_DIR}/src/device.c
  ${CMAKE_CURRENT_LIST_DIR}/src/frame.c
  ${CMAKE_CURRENT_LIST_DIR}/src/mailbox.c
  ${CMAKE_CURRENT_LIST_DIR}/src/murmur.c
  ${CMAKE_CURRENT_LIST_DIR}/src/outbox.c
  ${CMAKE_CURRENT_LIST_DIR}/src/pacing.c
  ${CMAKE_CURRENT_LIST_DIR}/src/radio.c
  ${CMAKE_CURRENT_LIST_DIR}/src/random.c
  ${CMAKE_CURRENT_LIST_DIR}/src/schemes.c
  ${CMAKE_CURRENT_LIST_DIR}/src/seal.c
)

if(CONFIG_COMMONACK)
  include(${CMAKE_CURRENT_LIST_DIR}/../sources.cmake)
  zephyr_library_named(commonack)
  zephyr_library_sources(${COMMONACK_SOURCES})
  zephyr_include_directories(${CMAKE_CURRENT_LIST_DIR}/../include)
  # These are global, since the application must have the same settings as the library.
  zephyr_compile_definitions(
    COMMONACK_SCHEMES=${CONFIG_COMMONACK_SCHEMES}
    COMMONACK_WINDOW=${CONFIG_COMMONACK_WINDOW}
  )
  foreach(setting BARRING BACKOFF SLOW_RADIO DOWNLINKS)
    if(CONFIG_COMMONACK_${setting})
      zephyr_compile_definitions(COMMONACK_${setting}=1)
    endif()
  endforeach()
endif()

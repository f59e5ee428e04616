# The library as the target commonack::device, for add_subdirectory and FetchContent.
cmake_minimum_required(VERSION 3.13...3.25)
project(commonack VERSION 0.3.0 LANGUAGES C)

include(sources.cmake)
add_library(commonack STATIC ${COMMONACK_SOURCES})
add_library(commonack::device ALIAS commonack)
target_include_directories(commonack PUBLIC include)
target_compile_features(commonack PUBLIC c_std_99)

# The settings of commonack.h. They are public, since the library's callers must share them.
foreach(setting SCHEMES BARRING BACKOFF SLOW_RADIO DOWNLINKS WINDOW)
  if(DEFINED COMMONACK_${setting})
    string(TOUPPER "${COMMONACK_${setting}}" value)
    if(value MATCHES "^(ON|YES|TRUE)$")
      set(value 1)
    elseif(value MATCHES "^(OFF|NO|FALSE)$")
      set(value 0)
    endif()
    target_compile_definitions(commonack PUBLIC COMMONACK_${setting}=${value})
  endif()
endforeach()

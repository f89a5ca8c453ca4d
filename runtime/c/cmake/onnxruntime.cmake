# Finds ONNX Runtime's header, to compile with. Sets ONNXRUNTIME_INCLUDE_DIR, to nothing if there is none.

get_filename_component(checkout "${PROJECT_SOURCE_DIR}/../.." ABSOLUTE)

set(NORMOCC_WITH_ONNXRUNTIME AUTO CACHE STRING "Build the providers of ONNX Runtime: AUTO, ON or OFF")
if(NOT NORMOCC_WITH_ONNXRUNTIME)
  set(ONNXRUNTIME_INCLUDE_DIR "")
  return()
endif()

find_path(ONNXRUNTIME_INCLUDE_DIR onnxruntime_c_api.h PATH_SUFFIXES onnxruntime onnxruntime/core/session
  DOC "The folder that holds onnxruntime_c_api.h")
if(NOT ONNXRUNTIME_INCLUDE_DIR AND CMAKE_HOST_UNIX)
  execute_process(COMMAND sh "${checkout}/scripts/fetch-onnxruntime-header.sh"
    OUTPUT_VARIABLE fetched OUTPUT_STRIP_TRAILING_WHITESPACE RESULT_VARIABLE failed ERROR_VARIABLE why)
  if(NOT failed)
    # Not cached, so that a cleared cache folder is filled again by the next configure.
    set(ONNXRUNTIME_INCLUDE_DIR "${fetched}")
  else()
    string(REGEX MATCH "cannot be downloaded: [^\n]*" why "${why}")
    message(STATUS "ONNX Runtime's header ${why}")
  endif()
endif()
if(EXISTS "${ONNXRUNTIME_INCLUDE_DIR}/onnxruntime_c_api.h")
  message(STATUS "ONNX Runtime header: ${ONNXRUNTIME_INCLUDE_DIR}")
  return()
endif()
set(level FATAL_ERROR)
if(NORMOCC_WITH_ONNXRUNTIME STREQUAL "AUTO" AND NOT ONNXRUNTIME_INCLUDE_DIR)
  set(level STATUS)
endif()
message(${level} "No cpu and cuda providers, as onnxruntime_c_api.h was not found. For them, unpack any ONNX "
  "Runtime release from 1.17 on, and configure with -DONNXRUNTIME_INCLUDE_DIR=ITS_FOLDER/include.")
set(ONNXRUNTIME_INCLUDE_DIR "")

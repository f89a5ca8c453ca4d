# Builds the module through which libnormocc uses TensorRT, if TensorRT's headers and libraries are found.

set(NORMOCC_WITH_TENSORRT AUTO CACHE STRING "Build the native TensorRT provider: AUTO, ON or OFF")
if(NOT NORMOCC_WITH_TENSORRT)
  return()
endif()

# JetPack and NVIDIA's packages use the system's folders. An unpacked release is named by TENSORRT_ROOT.
set(roots ${TENSORRT_ROOT} $ENV{TENSORRT_ROOT})
find_path(TENSORRT_INCLUDE_DIR NvInfer.h HINTS ${roots} PATH_SUFFIXES include)
find_path(TENSORRT_PARSER_INCLUDE_DIR NvOnnxParser.h HINTS ${TENSORRT_INCLUDE_DIR})
find_library(TENSORRT_LIBRARY NAMES nvinfer nvinfer_11 nvinfer_10 NAMES_PER_DIR HINTS ${roots} PATH_SUFFIXES lib)
find_library(TENSORRT_PARSER_LIBRARY NAMES nvonnxparser nvonnxparser_11 nvonnxparser_10 NAMES_PER_DIR
  HINTS ${roots} PATH_SUFFIXES lib)
# TensorRT's headers include CUDA's. Nothing of CUDA is linked.
find_path(CUDA_INCLUDE_DIR cuda_runtime_api.h HINTS $ENV{CUDA_PATH} $ENV{CUDA_HOME} /usr/local/cuda
  PATH_SUFFIXES include)
include(CheckLanguage)
check_language(CXX)

set(lacking)
foreach(needed TENSORRT_INCLUDE_DIR TENSORRT_PARSER_INCLUDE_DIR TENSORRT_LIBRARY TENSORRT_PARSER_LIBRARY
    CUDA_INCLUDE_DIR CMAKE_CXX_COMPILER)
  if(NOT ${needed})
    list(APPEND lacking ${needed})
  endif()
endforeach()
if(lacking)
  string(REPLACE ";" ", " lacking "${lacking}")
  set(level FATAL_ERROR)
  if(NORMOCC_WITH_TENSORRT STREQUAL "AUTO")
    set(level STATUS)
  endif()
  message(${level} "No native TensorRT provider, as these were not found: ${lacking}. "
    "For one, install TensorRT's development files, or set TENSORRT_ROOT.")
  return()
endif()

message(STATUS "Native TensorRT provider: ${TENSORRT_LIBRARY}")
enable_language(CXX)
add_library(normocc_tensorrt MODULE tensorrt/build.cpp tensorrt/module.cpp)
target_compile_features(normocc_tensorrt PRIVATE cxx_std_17)
# What one release of TensorRT needs, a later one calls deprecated.
target_compile_options(normocc_tensorrt PRIVATE $<IF:$<BOOL:${MSVC}>,/wd4996,-Wno-deprecated-declarations>)
target_include_directories(normocc_tensorrt SYSTEM PRIVATE
  ${TENSORRT_INCLUDE_DIR} ${TENSORRT_PARSER_INCLUDE_DIR} ${CUDA_INCLUDE_DIR})
target_link_libraries(normocc_tensorrt PRIVATE ${TENSORRT_LIBRARY} ${TENSORRT_PARSER_LIBRARY})
set_target_properties(normocc_tensorrt PROPERTIES CXX_VISIBILITY_PRESET hidden INSTALL_RPATH_USE_LINK_PATH ON)
# libnormocc looks for it in its own folder.
if(WIN32)
  set_target_properties(normocc_tensorrt PROPERTIES PREFIX "")
  install(TARGETS normocc_tensorrt DESTINATION ${CMAKE_INSTALL_BINDIR})
else()
  install(TARGETS normocc_tensorrt DESTINATION ${CMAKE_INSTALL_LIBDIR})
endif()

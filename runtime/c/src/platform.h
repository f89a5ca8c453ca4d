/* All that differs between POSIX and Windows. Paths are UTF-8 on both. */
#pragma once

#include <stdbool.h>
#include <stdint.h>
#include <stdio.h>

#ifdef _MSC_VER
#define THREAD_LOCAL __declspec(thread)
#else
#define THREAD_LOCAL _Thread_local
#endif

#if defined(_WIN32)
#define ONNXRUNTIME_NAMES "onnxruntime.dll"
#define ONNXRUNTIME_PREFIX "onnxruntime.dll"
#define OPENVINO_NAME "openvino_c.dll"
#define OPENVINO_PREFIX OPENVINO_NAME
#define OPENVINO_IN_RELEASE "runtime/bin/intel64/Release"
#define CUDA_DRIVER_NAME "nvcuda.dll"
#define TENSORRT_MODULE_NAME "normocc_tensorrt.dll"
#define TENSORRT_8_NAME "nvinfer.dll"
#elif defined(__APPLE__)
#define ONNXRUNTIME_NAMES "libonnxruntime.1.dylib", "libonnxruntime.dylib"
#define ONNXRUNTIME_PREFIX "libonnxruntime.1."
#define OPENVINO_NAME "libopenvino_c.dylib"
#define OPENVINO_PREFIX "libopenvino_c."
#define OPENVINO_IN_RELEASE "runtime/lib/arm64/Release"
#else
#define ONNXRUNTIME_NAMES "libonnxruntime.so.1", "libonnxruntime.so"
#define ONNXRUNTIME_PREFIX "libonnxruntime.so"
#define OPENVINO_NAME "libopenvino_c.so"
#define OPENVINO_PREFIX OPENVINO_NAME
#define OPENVINO_IN_RELEASE "runtime/lib/intel64"
#endif

#ifndef _WIN32
#define CUDA_DRIVER_NAME "libcuda.so.1"
#define TENSORRT_MODULE_NAME "libnormocc_tensorrt.so"
#define TENSORRT_8_NAME "libnvinfer.so.8"
#endif

enum { PATH_BYTES = 4096 };

/* A lock starts as LOCK_INIT. */
#ifdef _WIN32
typedef void *Lock;
#define LOCK_INIT NULL
#else
#include <pthread.h>
typedef pthread_mutex_t Lock;
#define LOCK_INIT PTHREAD_MUTEX_INITIALIZER
#endif
void lock(Lock *held);
bool try_lock(Lock *held);
void unlock(Lock *held);

/* Copy a variable's value into PATH_BYTES bytes; false if it is unset or empty. */
bool get_variable(const char *name, char *value);
void set_variable_if_unset(const char *name, const char *value);

/* Load a library for the life of the process and find a function in it, or say why not in PATH_BYTES. */
typedef void (*Function)(void);
Function load_function(const char *library, const char *name, char *why);

/* Whether the process has this library already. It is not loaded by asking. */
bool is_loaded(const char *library);

/* Write PATH_BYTES of the folder that holds libnormocc. */
bool find_own_folder(char *folder);

/* Whether the program was built with a sanitizer. */
bool is_sanitized(void);

/* Call `work`, and then give this thread the signal stack that it had before. */
int keeping_signal_stack(int (*work)(void *context), void *context);

/* Open a regular file to read, or set errno. */
FILE *open_file(const char *path, uint64_t *length);
FILE *create_file(const char *path);
bool is_folder(const char *path);
bool make_folder(const char *path);
/* Call `visit` with the path and the name of each entry. */
void list_folder(const char *folder, void (*visit)(const char *path, const char *name, void *context),
                 void *context);
/* Remove a file or an empty folder. */
void remove_path(const char *path);
/* A file replaces any other of that name. */
bool rename_path(const char *from, const char *to);
unsigned long process_id(void);

/* From now on, a forked child ends without the exit handlers that were registered so far. */
void spare_children_from_exit_handlers(void);

/* Write "folder/name" into PATH_BYTES bytes; false if it does not fit. */
static inline bool join_path(char *path, const char *folder, const char *name) {
    return (size_t)snprintf(path, PATH_BYTES, "%s/%s", folder, name) < PATH_BYTES;
}

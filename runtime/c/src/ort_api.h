/* ONNX Runtime's own header. Only the files that a build without it leaves out include this. */
#pragma once

/* ONNX Runtime's header uses annotations of Microsoft's compiler that MinGW lacks. */
#ifdef __MINGW32__
#include <specstrings.h>
#ifndef _Return_type_success_
#define _Return_type_success_(condition)
#endif
#ifndef _Frees_ptr_opt_
#define _Frees_ptr_opt_
#endif
#endif
#include <onnxruntime_c_api.h>

#include "runtime.h"

/* NORMOCC_OK if `status` is no error. Else `code`, with the message "problem (ONNX Runtime's). fix". */
normocc_status checked(const Runtime *runtime, OrtStatus *status, normocc_status code, const char *problem,
                       const char *fix);

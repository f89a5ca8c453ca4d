// Building an engine that keeps the graph's own precisions. runtime/_backends/tensorrt_build.py is its twin.
#pragma once

#include <NvInfer.h>

#include "module.h"

// As `build` in module.h, but it may throw.
bool build_engine(nvinfer1::ILogger &logger, const TensorRtRecipe &recipe, TensorRtBytes &plan,
                  TensorRtBytes &timings);

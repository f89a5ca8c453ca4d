// The table of module.h, over TensorRT 8.6, 10 and 11. TensorRT-RTX serves to try its builder with no GPU.
#include <cstdio>
#include <cstring>
#include <exception>
#include <memory>
#include <mutex>
#include <new>

#include "build.hpp"

using namespace nvinfer1;

#ifdef TRT_MAJOR_RTX
#define PRODUCT "tensorrt-rtx"
#else
#define PRODUCT "tensorrt"
static_assert(NV_TENSORRT_MAJOR >= 10 || (NV_TENSORRT_MAJOR == 8 && NV_TENSORRT_MINOR == 6),
              "TensorRT must be 8.6, or 10 or later");
#endif

namespace {

// TensorRT's calls give only NULL or false, and say why here, from any thread.
class Logger : public ILogger {
public:
    void log(Severity severity, const char *message) noexcept override {
        // Some releases log a CUDA failure as a mere warning.
        if (severity > Severity::kERROR && !std::strstr(message, "CUDA initialization failure"))
            return;
        std::lock_guard<std::mutex> held(turn);
        size_t used = std::strlen(errors);
        std::snprintf(errors + used, sizeof errors - used, "%s%s", used ? "; " : "", message);
    }

    void take(char *text, size_t room) {
        std::lock_guard<std::mutex> held(turn);
        std::snprintf(text, room, "%s", errors);
        errors[0] = '\0';
    }

private:
    std::mutex turn;
    char errors[1024] = "";
};

// TensorRT keeps the first logger that it is given, and may use it while the process ends.
Logger &logger = *new Logger;

struct Engine {
    std::unique_ptr<IRuntime> runtime; // It must outlive the engine.
    std::unique_ptr<ICudaEngine> engine;
};

ICudaEngine &as_engine(void *engine) {
    return *static_cast<Engine *>(engine)->engine;
}

IExecutionContext &as_context(void *context) {
    return *static_cast<IExecutionContext *>(context);
}

void version(int32_t numbers[3]) {
    // That of the library, which can be later than the header's.
    int32_t whole = getInferLibVersion(), major_unit = NV_TENSORRT_MAJOR == 8 ? 1000 : 10000;
    numbers[0] = whole / major_unit;
    numbers[1] = whole % major_unit / 100;
    numbers[2] = whole % 100;
}

bool build(const TensorRtRecipe *recipe, TensorRtBytes *plan, TensorRtBytes *timings) {
    try {
        return build_engine(logger, *recipe, *plan, *timings);
    } catch (const std::exception &error) {
        logger.log(ILogger::Severity::kERROR, error.what());
        return false;
    }
}

void *load_engine(const void *plan, size_t length) {
    std::unique_ptr<Engine> made(new (std::nothrow) Engine);
    if (made)
        made->runtime.reset(createInferRuntime(logger));
    if (made && made->runtime)
        made->engine.reset(made->runtime->deserializeCudaEngine(plan, length));
    return made && made->engine ? made.release() : nullptr;
}

int64_t count_values(void *context, const char *name) {
    DataType type = std::strcmp(name, "image") == 0 ? DataType::kUINT8 : DataType::kFLOAT;
    Dims shape = as_context(context).getTensorShape(name);
    if (shape.nbDims < 0 || as_context(context).getEngine().getTensorDataType(name) != type)
        return -1;
    int64_t count = 1;
    for (int32_t axis = 0; axis < shape.nbDims && count >= 0; axis++)
        count = shape.d[axis] < 0 ? -1 : count * shape.d[axis];
    return count;
}

const TensorRtModule table = {
    PRODUCT,
    version,
    [](char *text, size_t room) { logger.take(text, room); },
    build,
    [](void *owner) { delete static_cast<IHostMemory *>(owner); },
    load_engine,
    [](void *engine) { delete static_cast<Engine *>(engine); },
    [](void *engine) { return as_engine(engine).getNbIOTensors(); },
    [](void *engine) -> void * { return as_engine(engine).createExecutionContext(); },
    [](void *context) { delete static_cast<IExecutionContext *>(context); },
    [](void *context, int32_t count, int32_t height, int32_t width) {
        return as_context(context).setInputShape("image", Dims4(count, height, width, 3));
    },
    count_values,
    [](void *context, const char *name, uint64_t address) {
        return as_context(context).setTensorAddress(name, reinterpret_cast<void *>(address));
    },
    [](void *context, void *stream) {
        return as_context(context).enqueueV3(static_cast<cudaStream_t>(stream));
    },
};

} // namespace

#ifdef _WIN32
extern "C" __declspec(dllexport)
#else
extern "C" __attribute__((visibility("default")))
#endif
const TensorRtModule *normocc_tensorrt_module_1() {
    return &table;
}

#include "build.hpp"

#include <NvOnnxParser.h>

#include <memory>
#include <set>

using namespace nvinfer1;

namespace {

#ifdef TRT_MAJOR_RTX
constexpr bool times_kernels = false;
#else
constexpr bool times_kernels = true;
#endif

template <typename T> std::unique_ptr<T> owned(T *object) {
    return std::unique_ptr<T>(object);
}

template <typename Flag> uint32_t bit(Flag flag) {
    return 1U << static_cast<uint32_t>(flag);
}

TensorRtBytes as_bytes(IHostMemory *memory) {
    return memory ? TensorRtBytes{memory->data(), memory->size(), memory} : TensorRtBytes{};
}

#if NV_TENSORRT_MAJOR == 8
// The FP16 flag alone lets 8.6 lower any layer, and distances overflow.
void pin_fp32_layers(INetworkDefinition &network) {
    std::set<const ITensor *> halves, restored;
    for (int32_t number = 0; number < network.getNbLayers(); number++) {
        ILayer &layer = *network.getLayer(number);
        LayerType type = layer.getType();
        bool is_cast = type == LayerType::kCAST || (type == LayerType::kIDENTITY && layer.outputTypeIsSet(0));
        bool is_quantised = type == LayerType::kQUANTIZE || type == LayerType::kDEQUANTIZE, in_half = false;
        for (int32_t index = 0; index < layer.getNbInputs(); index++) {
            is_quantised |= restored.count(layer.getInput(index)) > 0;
            // Before a build, a tensor may read as FP32 though it descends from FP16.
            in_half |= !is_cast && halves.count(layer.getInput(index)) > 0;
        }
        if (type == LayerType::kDEQUANTIZE)
            restored.insert(layer.getOutput(0));
        // A constraint would keep a quantised layer out of INT8.
        for (int32_t index = 0; index < layer.getNbOutputs() && !is_quantised; index++) {
            const ITensor *tensor = layer.getOutput(index);
            bool is_float = tensor->getType() == DataType::kFLOAT;
            if (tensor->getType() == DataType::kHALF || (in_half && is_float)) {
                halves.insert(tensor);
            } else if (is_float && !is_cast) {
                layer.setPrecision(DataType::kFLOAT);
                layer.setOutputType(index, DataType::kFLOAT);
            }
        }
    }
}

uint32_t network_flags() {
    return bit(NetworkDefinitionCreationFlag::kEXPLICIT_BATCH);
}

void configure(IBuilderConfig &config, INetworkDefinition &network, const TensorRtRecipe &recipe) {
    if (recipe.has_fp16) {
        config.setFlag(BuilderFlag::kFP16);
        config.setFlag(BuilderFlag::kOBEY_PRECISION_CONSTRAINTS);
        pin_fp32_layers(network);
    }
    if (recipe.has_int8)
        config.setFlag(BuilderFlag::kINT8);
    // Without it, only one context can use a profile, and each batch size has its own context.
    if (recipe.max_batch > 1)
        config.setPreviewFeature(PreviewFeature::kPROFILE_SHARING_0806, true);
}
#else
// A strongly typed network takes its types from the graph, and forbids flags of precision.
uint32_t network_flags() {
    return bit(NetworkDefinitionCreationFlag::kSTRONGLY_TYPED);
}

void configure(IBuilderConfig &, INetworkDefinition &, const TensorRtRecipe &) {}
#endif

bool add_profile(IBuilder &builder, IBuilderConfig &config, const TensorRtRecipe &recipe) {
    IOptimizationProfile *profile = builder.createOptimizationProfile(); // The builder owns it.
    Dims4 one(1, recipe.height, recipe.width, 3), most(recipe.max_batch, recipe.height, recipe.width, 3);
    return profile && profile->setDimensions("image", OptProfileSelector::kMIN, one) &&
           profile->setDimensions("image", OptProfileSelector::kOPT, one) &&
           profile->setDimensions("image", OptProfileSelector::kMAX, most) &&
           config.addOptimizationProfile(profile) >= 0;
}

// It only saves time, so no trouble with it is fatal.
std::unique_ptr<ITimingCache> attach_timings(IBuilderConfig &config, TensorRtBytes stored) {
    for (TensorRtBytes each : {stored, TensorRtBytes{}}) {
        auto cache = owned(config.createTimingCache(each.data, each.length));
        if (cache && config.setTimingCache(*cache, false))
            return cache;
    }
    return nullptr;
}

} // namespace

bool build_engine(ILogger &logger, const TensorRtRecipe &recipe, TensorRtBytes &plan,
                  TensorRtBytes &timings) {
    auto builder = owned(createInferBuilder(logger));
    auto network = owned(builder ? builder->createNetworkV2(network_flags()) : nullptr);
    // The parser owns the weights, so it must live until the build ends.
    auto parser = owned(network ? nvonnxparser::createParser(*network, logger) : nullptr);
    if (!parser)
        return false;
    if (!parser->parse(recipe.graph.data, recipe.graph.length)) {
        for (int32_t index = 0; index < parser->getNbErrors(); index++)
            logger.log(ILogger::Severity::kERROR, parser->getError(index)->desc());
        return false;
    }
    std::unique_ptr<ITimingCache> cache; // It must outlive the settings.
    auto config = owned(builder->createBuilderConfig());
    if (!config || !add_profile(*builder, *config, recipe))
        return false;
    configure(*config, *network, recipe);
    config->clearFlag(BuilderFlag::kTF32); // It would round FP32 products to FP16's mantissa.
    cache = times_kernels ? attach_timings(*config, recipe.timings) : nullptr;
    plan = as_bytes(builder->buildSerializedNetwork(*network, *config));
    timings = as_bytes(plan.owner && cache ? cache->serialize() : nullptr);
    return plan.owner != nullptr;
}

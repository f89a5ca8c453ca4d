#include "advice.h"

#include <string.h>

#include "error.h"

#if defined(__x86_64__) || defined(_M_X64)
#define IS_X86 true
#else
#define IS_X86 false
#endif

#if defined(__x86_64__) && defined(__GNUC__)
#include <cpuid.h>

static bool lacks_vnni(void) {
    unsigned a = 0, b = 0, wide = 0, d = 0, narrow = 0, c = 0;
    __get_cpuid_count(7, 0, &a, &b, &wide, &d);
    __get_cpuid_count(7, 1, &narrow, &b, &c, &d);
    return !(wide & 1u << 11) && !(narrow & 1u << 4); /* AVX-512 VNNI, and AVX-VNNI. */
}
#else
static bool lacks_vnni(void) {
    return false; /* Not known. */
}
#endif

void advise(char *warnings, const Card *card, const normocc_options *options, normocc_provider provider,
            bool has_openvino) {
    bool is_auto = options->provider == NORMOCC_PROVIDER_AUTO;
    if (card->is_flattened && options->threshold > 1.001 * card->threshold)
        add_line(warnings,
                 "Above the model's threshold, a wrong colour or a stray object may pass unless it is "
                 "gross. To keep those checks, train the model anew, or use normocc-export --threshold.");
    if (is_auto && provider == NORMOCC_PROVIDER_OPENVINO_BF16)
        add_line(warnings, "auto lowered the precision to BF16, which passed the reference check. Name a "
                           "provider to keep the graph's own.");
    if (is_auto && provider == NORMOCC_PROVIDER_CPU && IS_X86 && !has_openvino)
        add_line(warnings,
                 "OpenVINO is faster on this CPU, and was not found. Run `pip install openvino`, and "
                 "set NORMOCC_OPENVINO to that Python environment.");
    if (!is_gpu(provider) && strstr(card->precision, "int8") && lacks_vnni())
        add_line(warnings, "This CPU has no VNNI instructions, so INT8 can be slower than FP32. For this "
                           "machine, export without --int8.");
}

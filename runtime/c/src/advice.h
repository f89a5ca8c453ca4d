/* What a user should know of the provider in use. runtime/_backends/advice.py says the same in Python. */
#pragma once

#include "card.h"
#include "settings.h"

/* Add lines to `warnings`, of MESSAGE_BYTES. */
void advise(char *warnings, const Card *card, const normocc_options *options, normocc_provider provider,
            bool has_openvino);

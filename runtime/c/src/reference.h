/* Checking a provider against the outputs that were stored at export, as runtime/_backends/reference.py does.
 */
#pragma once

#include "session.h"

normocc_status check_references(Session *session, const Card *card);

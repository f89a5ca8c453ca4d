// A C++17 wrapper to copy into your project: the detector closes itself, and failures throw.
#pragma once

#include <memory>
#include <stdexcept>
#include <string>
#include <vector>

#include "normocc.h"

namespace normocc {

class Error : public std::runtime_error {
public:
    explicit Error(normocc_status code) : std::runtime_error(normocc_last_error()), status(code) {}
    const normocc_status status;
};

// Movable, not copyable. Threads may share one.
class Detector {
public:
    explicit Detector(const std::string &path, normocc_options options = {}) {
        options.size = sizeof options;
        normocc_detector *opened;
        check(normocc_open(path.c_str(), &options, &opened));
        handle.reset(opened);
    }

    normocc_info info() const {
        normocc_info found{};
        found.size = sizeof found;
        check(normocc_get_info(handle.get(), &found));
        return found;
    }

    void set_threshold(double threshold) { check(normocc_set_threshold(handle.get(), threshold)); }

    normocc_result score(const normocc_frame &frame) const {
        normocc_result result;
        check(normocc_score(handle.get(), &frame, &result));
        return result;
    }

    // Also fills `map`, which is resized to the frame. Reuse it, and nothing is allocated.
    normocc_result score(normocc_frame frame, std::vector<float> &map) const {
        int64_t area = int64_t{frame.width} * frame.height;
        map.resize(area > 0 && area <= NORMOCC_MAX_PIXELS ? static_cast<size_t>(area) : 0);
        frame.map = map.data();
        frame.map_length = map.size();
        return score(frame);
    }

    // Also fills `regions` with the worst `most` of them.
    normocc_result score(const normocc_frame &frame, std::vector<normocc_region> &regions,
                         size_t most = 64) const {
        normocc_result result;
        size_t count;
        regions.resize(most);
        check(normocc_score_regions(handle.get(), &frame, &result, regions.data(), sizeof(normocc_region),
                                    most, &count));
        regions.resize(count < most ? count : most);
        return result;
    }

    // A bad frame does not throw: it is anomalous, and its status says why.
    std::vector<normocc_result> score(const std::vector<normocc_frame> &frames) const {
        std::vector<normocc_result> results(frames.size());
        normocc_status status =
            normocc_score_batch(handle.get(), frames.data(), frames.size(), results.data());
        if (frames.size() > NORMOCC_MAX_BATCH)
            check(status);
        return results;
    }

private:
    static void check(normocc_status status) {
        if (status != NORMOCC_OK)
            throw Error(status);
    }

    std::unique_ptr<normocc_detector, decltype(&normocc_close)> handle{nullptr, normocc_close};
};

} // namespace normocc

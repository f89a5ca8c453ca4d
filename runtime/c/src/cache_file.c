#include "cache_file.h"

#include <inttypes.h>
#include <string.h>
#include <time.h>

#include "files.h"
#include "sha256.h"

/* The default is that of `cache_folder` in runtime/files.py. */
bool find_cache(char *folder, const char *chosen) {
    char base[PATH_BYTES];
    if (chosen && *chosen)
        return (size_t)snprintf(folder, PATH_BYTES, "%s", chosen) < PATH_BYTES;
    if (get_variable("NORMOCC_CACHE", folder))
        return true;
    if (get_variable("XDG_CACHE_HOME", base))
        return join_path(folder, base, "normocc");
    return (get_variable("HOME", base) || get_variable("USERPROFILE", base)) &&
           join_path(folder, base, ".cache/normocc");
}

void make_parents(const char *path) {
    char parent[PATH_BYTES] = "";
    for (size_t at = 0; path[at]; at++) {
        if (at && (path[at] == '/' || path[at] == '\\'))
            make_folder(parent);
        parent[at] = path[at];
    }
}

void name_cache_file(char *path, const char *chosen, const char *kind, const char *key) {
    char folder[PATH_BYTES], text[SHA256_TEXT], name[64];
    sha256_text((Span){key, strlen(key)}, text);
    snprintf(name, sizeof name, "%.20s-%.32s.bin", kind, text);
    if (!find_cache(folder, chosen) || !join_path(path, folder, name))
        path[0] = '\0';
}

Span read_cache_file(const char *path, Buffer *memory, char *warnings) {
    Span whole;
    uint8_t digest[SHA256_BYTES];
    if (read_file(path, memory, &whole) != NORMOCC_OK)
        return (Span){"", 0};
    if (whole.length >= sizeof digest) {
        Span content = {whole.data + sizeof digest, whole.length - sizeof digest};
        sha256(content, digest);
        if (memcmp(digest, whole.data, sizeof digest) == 0)
            return content;
    }
    add_line(warnings, "%s: this cache entry is damaged, so the model is compiled again.", path);
    return (Span){"", 0};
}

bool name_draft(char *draft, const char *path) {
    /* The address tells threads apart, and the time tells apart containers with the same process id. */
    return (size_t)snprintf(draft, PATH_BYTES, "%s.%lx-%" PRIxPTR "-%" PRIx64 ".tmp", path, process_id(),
                            (uintptr_t)draft, (uint64_t)time(NULL)) < PATH_BYTES;
}

bool write_cache_file(const char *path, Span content) {
    char draft[PATH_BYTES];
    uint8_t digest[SHA256_BYTES];
    make_parents(path);
    FILE *file = *path && name_draft(draft, path) ? create_file(draft) : NULL;
    if (!file)
        return false;
    sha256(content, digest);
    bool is_whole = fwrite(digest, sizeof digest, 1, file) && fwrite(content.data, content.length, 1, file);
    if (fclose(file) == 0 && is_whole && rename_path(draft, path))
        return true;
    remove_path(draft);
    return false;
}

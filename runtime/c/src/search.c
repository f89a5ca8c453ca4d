#include "search.h"

#include <string.h>

typedef struct {
    const Library *library;
    char path[PATH_BYTES];
} Found;

static void pick_library(const char *path, const char *name, void *context) {
    Found *found = context;
    if (strncmp(name, found->library->prefix, strlen(found->library->prefix)) == 0)
        strcpy(found->path, path);
}

static void look_in(const char *parent, const char *name, Found *found) {
    char folder[PATH_BYTES];
    if (!found->path[0] && join_path(folder, parent, name))
        list_folder(folder, pick_library, found);
}

static void look_in_packages(const char *parent, const char *name, void *context) {
    Found *found = context;
    char packages[PATH_BYTES];
    (void)name;
    if (join_path(packages, parent, "site-packages"))
        look_in(packages, found->library->in_wheel, found);
}

/* `place` is the library, its folder, an unpacked release or a Python environment. */
static bool load_named(const Library *library, const char *place, void *context, char *why) {
    if (!is_folder(place))
        return library->load(place, context, why);
    Found found = {library, ""};
    char lib[PATH_BYTES];
    list_folder(place, pick_library, &found);
    look_in(place, library->in_release, &found);
    look_in(place, "lib", &found);
    if (join_path(lib, place, "lib")) {
        list_folder(lib, look_in_packages, &found); /* lib/python3.11/site-packages */
        look_in_packages(lib, "", &found);          /* Lib/site-packages, on Windows */
    }
    snprintf(why, PATH_BYTES, "%.1000s holds no %s*", place, library->prefix);
    return found.path[0] && library->load(found.path, context, why);
}

bool load_calls(const char *library, const Call *calls, size_t count, void *table, char *why) {
    for (size_t index = 0; index < count; index++) {
        Function function = load_function(library, calls[index].name, why);
        if (!function)
            return false;
        memcpy((char *)table + calls[index].offset, &function, sizeof function);
    }
    return true;
}

bool is_named(const Library *library, const char *chosen) {
    char variable[PATH_BYTES];
    return (chosen && *chosen) || get_variable(library->variable, variable);
}

bool search(const Library *library, const char *chosen, void *context, char *why) {
    char variable[PATH_BYTES], scratch[PATH_BYTES];
    if (chosen && *chosen)
        return load_named(library, chosen, context, why);
    if (get_variable(library->variable, variable))
        return load_named(library, variable, context, why);
    for (size_t index = 0; index < 2 && library->names[index]; index++)
        if (library->load(library->names[index], context, index ? scratch : why))
            return true;
    if (library->configured[0] && load_named(library, library->configured, context, why))
        return true;
    return get_variable("VIRTUAL_ENV", variable) && load_named(library, variable, context, why);
}

#define _GNU_SOURCE /* For dladdr, on_exit and sigaltstack. */
#include "platform.h"

#include <dirent.h>
#include <dlfcn.h>
#include <errno.h>
#include <signal.h>
#include <stdlib.h>
#include <string.h>
#include <sys/stat.h>
#include <unistd.h>

void lock(Lock *held) {
    pthread_mutex_lock(held);
}

bool try_lock(Lock *held) {
    return pthread_mutex_trylock(held) == 0;
}

void unlock(Lock *held) {
    pthread_mutex_unlock(held);
}

bool get_variable(const char *name, char *value) {
    const char *found = getenv(name);
    return found && snprintf(value, PATH_BYTES, "%s", found) > 0;
}

void set_variable_if_unset(const char *name, const char *value) {
    if (!getenv(name))
        setenv(name, value, 0);
}

Function load_function(const char *library, const char *name, char *why) {
    void *handle = dlopen(library, RTLD_NOW | RTLD_LOCAL);
    void *address = handle ? dlsym(handle, name) : NULL;
    Function function = NULL;
    if (address) {
        memcpy(&function, &address, sizeof function); /* ISO C has no cast for this. */
    } else {
        snprintf(why, PATH_BYTES, "%s", dlerror());
        if (handle)
            dlclose(handle);
    }
    return function;
}

bool is_loaded(const char *library) {
    void *handle = dlopen(library, RTLD_LAZY | RTLD_NOLOAD);
    return handle && dlclose(handle) == 0;
}

static char own_folder[PATH_BYTES];

/* As the library is loaded, since its path may be relative to a working folder that changes later. */
__attribute__((constructor)) static void note_own_folder(void) {
    Dl_info place;
    char *path = dladdr(own_folder, &place) ? realpath(place.dli_fname, NULL) : NULL;
    if (path)
        snprintf(own_folder, PATH_BYTES, "%.*s", (int)(strrchr(path, '/') - path), path);
    free(path);
}

bool find_own_folder(char *folder) {
    return *strcpy(folder, own_folder) != '\0';
}

bool is_sanitized(void) {
    char why[PATH_BYTES];
    return load_function(NULL, "__sanitizer_set_report_path", why) != NULL;
}

int keeping_signal_stack(int (*work)(void *context), void *context) {
#ifdef __linux__
    stack_t earlier;
    bool is_known = sigaltstack(NULL, &earlier) == 0;
    int status = work(context);
    if (is_known)
        sigaltstack(&earlier, NULL);
    return status;
#else
    return work(context);
#endif
}

FILE *open_file(const char *path, uint64_t *length) {
    struct stat status;
    if (stat(path, &status) != 0)
        return NULL;
    if (!S_ISREG(status.st_mode)) {
        errno = S_ISDIR(status.st_mode) ? EISDIR : ESPIPE;
        return NULL;
    }
    *length = (uint64_t)status.st_size;
    return fopen(path, "rb");
}

FILE *create_file(const char *path) {
    return fopen(path, "wb");
}

bool is_folder(const char *path) {
    struct stat status;
    return stat(path, &status) == 0 && S_ISDIR(status.st_mode);
}

bool make_folder(const char *path) {
    return mkdir(path, 0777) == 0;
}

void list_folder(const char *folder, void (*visit)(const char *, const char *, void *), void *context) {
    DIR *listing = opendir(folder);
    if (!listing)
        return;
    char path[PATH_BYTES];
    for (struct dirent *entry; (entry = readdir(listing));)
        if (strcmp(entry->d_name, ".") && strcmp(entry->d_name, "..") &&
            join_path(path, folder, entry->d_name))
            visit(path, entry->d_name, context);
    closedir(listing);
}

void remove_path(const char *path) {
    remove(path);
}

bool rename_path(const char *from, const char *to) {
    return rename(from, to) == 0;
}

unsigned long process_id(void) {
    return (unsigned long)getpid();
}

#ifdef __GLIBC__
static pid_t parent;

static void end_if_child(int status, void *unused) {
    (void)unused;
    if (getpid() != parent) {
        fflush(NULL);
        _exit(status);
    }
}

static void register_end(void) {
    parent = getpid();
    on_exit(end_if_child, NULL);
}
#endif

void spare_children_from_exit_handlers(void) {
#ifdef __GLIBC__
    static pthread_once_t once = PTHREAD_ONCE_INIT;
    pthread_once(&once, register_end);
#endif
}

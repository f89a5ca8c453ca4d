#include "platform.h"

#include <errno.h>
#include <stdlib.h>
#include <string.h>
#include <sys/stat.h>
#include <windows.h>

/* The narrow API reads paths in the system's code page, so everything goes through the wide one. */
static wchar_t *widen(const char *text, wchar_t *wide) {
    if (!MultiByteToWideChar(CP_UTF8, 0, text, -1, wide, PATH_BYTES))
        wide[0] = 0;
    return wide;
}
#define WIDE(text) widen(text, (wchar_t[PATH_BYTES]){0})

static bool narrow(const wchar_t *wide, char *text) {
    return WideCharToMultiByte(CP_UTF8, 0, wide, -1, text, PATH_BYTES, NULL, NULL) > 1;
}

void lock(Lock *held) {
    AcquireSRWLockExclusive((SRWLOCK *)held);
}

bool try_lock(Lock *held) {
    return TryAcquireSRWLockExclusive((SRWLOCK *)held);
}

void unlock(Lock *held) {
    ReleaseSRWLockExclusive((SRWLOCK *)held);
}

bool get_variable(const char *name, char *value) {
    wchar_t wide[PATH_BYTES];
    DWORD length = GetEnvironmentVariableW(WIDE(name), wide, PATH_BYTES);
    return length > 0 && length < PATH_BYTES && narrow(wide, value);
}

void set_variable_if_unset(const char *name, const char *value) {
    if (!GetEnvironmentVariableA(name, NULL, 0))
        _putenv_s(name, value);
}

Function load_function(const char *library, const char *name, char *why) {
    wchar_t full[PATH_BYTES];
    /* With a full path, the library's own folder is searched for what it depends on. */
    HMODULE handle = strpbrk(library, "/\\") && _wfullpath(full, WIDE(library), PATH_BYTES)
                         ? LoadLibraryExW(full, NULL, LOAD_WITH_ALTERED_SEARCH_PATH)
                         : LoadLibraryW(WIDE(library));
    Function function = handle ? (Function)GetProcAddress(handle, name) : NULL;
    if (!function) {
        snprintf(why, PATH_BYTES, "%s: Windows error %lu", library, GetLastError());
        if (handle)
            FreeLibrary(handle);
    }
    return function;
}

bool is_loaded(const char *library) {
    return GetModuleHandleW(WIDE(library)) != NULL;
}

bool find_own_folder(char *folder) {
    static const wchar_t inside[] = L"";
    wchar_t path[PATH_BYTES], *end = NULL;
    HMODULE own;
    DWORD flags = GET_MODULE_HANDLE_EX_FLAG_FROM_ADDRESS | GET_MODULE_HANDLE_EX_FLAG_UNCHANGED_REFCOUNT;
    if (GetModuleHandleExW(flags, inside, &own) && GetModuleFileNameW(own, path, PATH_BYTES))
        end = wcsrchr(path, L'\\');
    if (end)
        *end = 0;
    return end && narrow(path, folder);
}

bool is_sanitized(void) {
    return false; /* It changes nothing here. */
}

int keeping_signal_stack(int (*work)(void *context), void *context) {
    return work(context); /* Windows has none. */
}

FILE *open_file(const char *path, uint64_t *length) {
    struct _stat64 status;
    if (_wstat64(WIDE(path), &status) != 0)
        return NULL;
    if (!(status.st_mode & _S_IFREG)) {
        errno = status.st_mode & _S_IFDIR ? EISDIR : ESPIPE;
        return NULL;
    }
    *length = (uint64_t)status.st_size;
    return _wfopen(WIDE(path), L"rb");
}

FILE *create_file(const char *path) {
    return _wfopen(WIDE(path), L"wb");
}

bool is_folder(const char *path) {
    DWORD attributes = GetFileAttributesW(WIDE(path));
    return attributes != INVALID_FILE_ATTRIBUTES && (attributes & FILE_ATTRIBUTE_DIRECTORY);
}

bool make_folder(const char *path) {
    return CreateDirectoryW(WIDE(path), NULL);
}

void list_folder(const char *folder, void (*visit)(const char *, const char *, void *), void *context) {
    char path[PATH_BYTES], name[PATH_BYTES];
    WIN32_FIND_DATAW entry;
    HANDLE listing = join_path(path, folder, "*") ? FindFirstFileW(WIDE(path), &entry) : INVALID_HANDLE_VALUE;
    if (listing == INVALID_HANDLE_VALUE)
        return;
    do {
        if (narrow(entry.cFileName, name) && strcmp(name, ".") && strcmp(name, "..") &&
            join_path(path, folder, name))
            visit(path, name, context);
    } while (FindNextFileW(listing, &entry));
    FindClose(listing);
}

void remove_path(const char *path) {
    if (!DeleteFileW(WIDE(path)))
        RemoveDirectoryW(WIDE(path));
}

bool rename_path(const char *from, const char *to) {
    return MoveFileExW(WIDE(from), WIDE(to), is_folder(from) ? 0 : MOVEFILE_REPLACE_EXISTING);
}

unsigned long process_id(void) {
    return GetCurrentProcessId();
}

void spare_children_from_exit_handlers(void) {
    /* There is no fork here. */
}

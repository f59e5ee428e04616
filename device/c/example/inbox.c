#define _DEFAULT_SOURCE
#include "inbox.h"

#include <errno.h>
#include <fcntl.h>
#include <inttypes.h>
#include <mbedtls/base64.h>
#include <stdio.h>
#include <unistd.h>

int inbox_open(const char *path) {
    return open(path, O_WRONLY | O_CREAT | O_APPEND, 0666);
}

static bool write_through(int file, const char *line, size_t size) {
    while (size) {
        ssize_t written = write(file, line, size);
        if (written < 0) return false;
        line += written;
        size -= (size_t)written;
    }
    /* A pipe or a terminal has no disk behind it, and says so with EINVAL. */
    return !fsync(file) || errno == EINVAL;
}

bool inbox_append(int file, uint64_t device, uint32_t id, const uint8_t *payload, size_t size) {
    unsigned char data[COMMONACK_MAX_PAYLOAD / 3 * 4 + 1] = {0};
    char line[sizeof data + 64];
    off_t end = lseek(file, 0, SEEK_END);
    size_t encoded;
    int length, error;

    errno = EMSGSIZE;
    if (mbedtls_base64_encode(data, sizeof data, &encoded, payload, size)) return false;
    length = snprintf(line, sizeof line,
                      "{\"device\":\"%0*" PRIx64 "\",\"id\":\"%08" PRIx32 "\",\"data\":\"%s\"}\n",
                      device >> 32 ? 16 : 8, device, id, (const char *)data);
    if (write_through(file, line, (size_t)length)) return true;
    /* The message will come again, and its line must not follow half of this one. */
    error = errno;
    if (end >= 0 && ftruncate(file, end) && errno != EINVAL) return false;
    errno = error;
    return false;
}

/* A device's keys in mbedTLS, and the AES callback over them. The tests use it too. */
#ifndef KEYS_H
#define KEYS_H

#include <mbedtls/aes.h>

#include "commonack.h"

typedef struct {
    mbedtls_aes_context aes[3];
} keys;

/* `context` points to a `keys`. */
void keys_encrypt(void *context, commonack_key key, uint8_t block[16]);

/* Reads the text of a file from `commonack keys device`. Returns false if it is none. */
bool keys_parse(keys *out, uint64_t *id, const char *text);

/* Reads pairs of hex digits up to the first other character. Returns their number, or 0 if there
 * are more than `room`. */
size_t from_hex(const char *text, uint8_t *out, size_t room);

#endif

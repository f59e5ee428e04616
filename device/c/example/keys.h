/* A device's keys in mbedTLS, and the AES callback over them. The tests use it too. */
#ifndef KEYS_H
#define KEYS_H

#include <mbedtls/aes.h>

#include "commonack.h"

typedef struct {
    mbedtls_aes_context aes[4];
} keys;

/* The `aes` callback for commonack_config. `context` points to a `keys`. */
void keys_encrypt(void *context, commonack_key key, uint8_t block[16]);

/* Parses the text of a file from `commonack keys device`. Returns false if it is not such a
 * file. */
bool keys_parse(keys *out, uint64_t *id, const char *text);

#if COMMONACK_DOWNLINKS
/* Adds the downlink key, which is in no file. The config's `aes` must already use these keys. */
bool keys_derive_downlink(keys *self, const commonack_config *config);
#endif

/* Decodes pairs of hex digits up to the first other character. Returns the number of bytes, or 0 if
 * there are more than `room`. */
size_t from_hex(const char *text, uint8_t *out, size_t room);

#endif

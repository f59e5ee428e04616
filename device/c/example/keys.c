#include "keys.h"

#include <ctype.h>
#include <stdlib.h>
#include <string.h>

void keys_encrypt(void *context, commonack_key key, uint8_t block[16]) {
    if (mbedtls_aes_crypt_ecb(&((keys *)context)->aes[key], MBEDTLS_AES_ENCRYPT, block, block))
        abort();
}

size_t from_hex(const char *text, uint8_t *out, size_t room) {
    size_t size = 0;

    for (; isxdigit((unsigned char)text[0]) && isxdigit((unsigned char)text[1]); text += 2) {
        char pair[3] = {0};
        if (size == room) return 0;
        memcpy(pair, text, 2);
        out[size++] = (uint8_t)strtoul(pair, NULL, 16);
    }
    return size;
}

static const char *value_of(const char *text, const char *quoted_name) {
    const char *found = strstr(text, quoted_name);
    found = found ? strchr(found + strlen(quoted_name), '"') : NULL;
    return found ? found + 1 : "";
}

bool keys_parse(keys *out, uint64_t *id, const char *text) {
    static const char *const NAMES[] = {"\"uplink_key\"", "\"token_key\"", "\"group_key\""};
    uint8_t key[16];
    unsigned i;

    for (i = 0; i < 3; i++) {
        mbedtls_aes_init(&out->aes[i]);
        if (from_hex(value_of(text, NAMES[i]), key, sizeof key) != sizeof key) return false;
        if (mbedtls_aes_setkey_enc(&out->aes[i], key, 128)) return false;
    }
    *id = strtoull(value_of(text, "\"device\""), NULL, 16);
    return true;
}

#if COMMONACK_DOWNLINKS
bool keys_derive_downlink(keys *self, const commonack_config *config) {
    uint8_t key[16];

    commonack_downlink_key(config, key);
    mbedtls_aes_init(&self->aes[COMMONACK_DOWNLINK_KEY]);
    return !mbedtls_aes_setkey_enc(&self->aes[COMMONACK_DOWNLINK_KEY], key, 128);
}
#endif

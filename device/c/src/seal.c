/* AES-CCM, AES-CMAC and tokens, built on the caller's block cipher (docs/protocol.md, "Uplink",
 * "Tokens" and "Unicast"). */
#include <string.h>

#include "internal.h"

enum { BLOCK = 16, TAG = 8 };
/* RFC 3610's flag bytes for a 13-byte nonce. CCM_FIRST is for block B0, with associated data and an
 * 8-byte tag. CCM_COUNTER is for the counter blocks A_i. */
enum { CCM_FIRST = 0x59, CCM_COUNTER = 0x01 };

static void encrypt(const commonack_config *config, commonack_key key, uint8_t block[BLOCK]) {
    config->aes(config->context, key, block);
}

static void put_nonce(uint8_t *out, uint64_t number, uint64_t round) {
    commonack_put_be(out, 8, number);
    commonack_put_be(out + 8, 5, round);
}

/* Feeds bytes to a CBC-MAC whose block already has `used` bytes, and pads the last with zeros. */
static void absorb(const commonack_config *config, uint8_t mac[BLOCK], unsigned used,
                   const uint8_t *bytes, size_t size) {
    while (size--) {
        mac[used++] ^= *bytes++;
        if (used == BLOCK || !size) {
            encrypt(config, COMMONACK_UPLINK_KEY, mac);
            used = 0;
        }
    }
}

size_t commonack_seal_uplink(const commonack_config *config, uint64_t number, uint64_t round,
                             uint32_t mask, const uint8_t *payload, size_t size) {
    uint8_t mac[BLOCK], pad[BLOCK], *out = config->uplink;
    unsigned header = config->id >> 32 ? 9 : 5;
    unsigned mask_bytes = mask >> 16 ? 4 : mask >> 8 ? 2 : mask != 0;
    size_t i;

    if (!payload) size = 0;
    out[0] = (uint8_t)(0x40u | (payload ? 0u : 8u) | MIN(mask_bytes, 3u) << 1 | (header == 9));
    commonack_put_be(out + 1, header - 1, config->id);
    commonack_put_be(out + header, 8, number);
    commonack_put_be(out + header + 8, 2, round);
    commonack_put_be(out + header + 10, mask_bytes, mask);
    header += 10 + mask_bytes;

    mac[0] = CCM_FIRST;
    put_nonce(mac + 1, number, round);
    commonack_put_be(mac + 14, 2, size);
    encrypt(config, COMMONACK_UPLINK_KEY, mac);
    /* The associated data is the header, after its length in two bytes. */
    mac[1] ^= (uint8_t)header;
    absorb(config, mac, 2, out, header);
    absorb(config, mac, 0, payload, size);

    /* Encrypt in counter mode. The payload uses the counters from 1, and the tag counter 0. */
    for (i = 0; i < size + TAG; i++) {
        size_t at = i < size ? i + BLOCK : i - size;
        if (at % BLOCK == 0) {
            pad[0] = CCM_COUNTER;
            put_nonce(pad + 1, number, round);
            commonack_put_be(pad + 14, 2, at / BLOCK);
            encrypt(config, COMMONACK_UPLINK_KEY, pad);
        }
        out[header + i] = (i < size ? payload[i] : mac[at]) ^ pad[at % BLOCK];
    }
    return header + size + TAG;
}

static void double_subkey(uint8_t key[BLOCK]) {
    unsigned i, carry = key[0] >> 7;
    for (i = 0; i < BLOCK - 1; i++) key[i] = (uint8_t)(key[i] << 1 | key[i + 1] >> 7);
    key[i] = (uint8_t)((unsigned)key[i] << 1 ^ (0x87 & -carry));
}

/* Checks the AES-CMAC tag (RFC 4493) that follows `body` in memory. `size` must not be 0. */
bool commonack_tag_is_right(const commonack_config *config, const uint8_t *body, size_t size,
                            unsigned tag_size) {
    uint8_t mac[BLOCK] = {0}, subkey[BLOCK] = {0}, difference = 0;
    size_t i;

    for (i = 0; i < size; i++) {
        if (i && i % BLOCK == 0) encrypt(config, COMMONACK_GROUP_KEY, mac);
        mac[i % BLOCK] ^= body[i];
    }
    encrypt(config, COMMONACK_GROUP_KEY, subkey);
    double_subkey(subkey);
    if (size % BLOCK) {
        mac[size % BLOCK] ^= 0x80;
        double_subkey(subkey);
    }
    for (i = 0; i < BLOCK; i++) mac[i] ^= subkey[i];
    encrypt(config, COMMONACK_GROUP_KEY, mac);
    /* Compare in constant time, so that timing doesn't reveal how many bytes were right. */
    for (i = 0; i < tag_size; i++) difference |= mac[i] ^ body[size + i];
    return difference == 0;
}

void commonack_token(const commonack_config *config, uint8_t out[BLOCK], bool gap, uint64_t number,
                     uint64_t round) {
    out[0] = gap;
    out[1] = out[2] = 0;
    put_nonce(out + 3, number, round);
    encrypt(config, COMMONACK_TOKEN_KEY, out);
}

void commonack_seal_request(const commonack_config *config, const uint8_t *cookie,
                            uint8_t request[COMMONACK_REQUEST_BYTES]) {
    uint8_t block[BLOCK] = {2};

    if (cookie) memcpy(block + 3, cookie, COMMONACK_COOKIE_BYTES);
    request[0] = 0x50;
    commonack_put_be(request + 1, 8, config->id);
    memcpy(request + 9, block + 3, COMMONACK_COOKIE_BYTES);
    encrypt(config, COMMONACK_TOKEN_KEY, block);
    memcpy(request + 9 + COMMONACK_COOKIE_BYTES, block, TAG);
}

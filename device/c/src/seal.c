/* AES-CCM, AES-CMAC and tokens, built on the caller's block cipher (docs/protocol.md, "Uplink",
 * "Tokens", "Unicast" and "Downlink messages"). */
#include <string.h>

#include "internal.h"

enum { BLOCK = 16, NONCE = 13, TAG = 8 };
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

/* What CCM needs for one datagram, and the CBC-MAC so far. */
typedef struct {
    uint8_t mac[BLOCK], nonce[NONCE];
    commonack_key key;
    const commonack_config *config;
} ccm;

/* Encrypts one of CCM's two kinds of block: the flags, the nonce, and a length or a counter. */
static void encrypt_nonce(const ccm *state, uint8_t block[BLOCK], uint8_t flags, size_t value) {
    block[0] = flags;
    memcpy(block + 1, state->nonce, NONCE);
    block[14] = (uint8_t)(value >> 8);
    block[15] = (uint8_t)value;
    encrypt(state->config, state->key, block);
}

/* Feeds bytes to the CBC-MAC, whose block has `used` bytes, and pads the last with zeros. */
static void absorb(ccm *state, unsigned used, const uint8_t *bytes, size_t size) {
    while (size--) {
        state->mac[used++] ^= *bytes++;
        if (used == BLOCK || !size) {
            encrypt(state->config, state->key, state->mac);
            used = 0;
        }
    }
}

/* Encrypts or decrypts in counter mode. A payload uses the counters from 1, and a tag counter 0. */
static void apply_counters(const ccm *state, size_t counter, const uint8_t *in, uint8_t *out,
                           size_t size) {
    uint8_t pad[BLOCK];
    size_t i;

    for (i = 0; i < size; i++) {
        if (i % BLOCK == 0) encrypt_nonce(state, pad, CCM_COUNTER, counter++);
        out[i] = in[i] ^ pad[i % BLOCK];
    }
}

/* Writes the tag of a datagram's first `header` bytes and its plain payload. */
static void make_tag(ccm *state, const uint8_t *datagram, unsigned header, const uint8_t *payload,
                     size_t size, uint8_t tag[TAG]) {
    encrypt_nonce(state, state->mac, CCM_FIRST, size);
    /* The associated data is the header, after its length in two bytes. */
    state->mac[1] ^= (uint8_t)header;
    absorb(state, 2, datagram, header);
    absorb(state, 0, payload, size);
    apply_counters(state, 0, state->mac, tag, TAG);
}

/* Compares in constant time, so that timing doesn't reveal how many bytes of a tag were right. */
static bool tags_match(const uint8_t *own, const uint8_t *given, unsigned tag_size) {
    uint8_t difference = 0;
    unsigned i;

    for (i = 0; i < tag_size; i++) difference |= own[i] ^ given[i];
    return difference == 0;
}

static size_t seal(const commonack_config *config, uint64_t number, uint64_t round, uint32_t mask,
                   const uint8_t *payload, size_t size, unsigned form) {
    uint8_t *out = config->uplink;
    unsigned header = config->id >> 32 ? 9 : 5;
    unsigned mask_bytes = mask >> 16 ? 4 : mask >> 8 ? 2 : mask != 0;
    ccm state;

    if (form == PADDED) mask_bytes = mask_bytes ? 2 * mask_bytes : 1;
    if (form == CONFIRMS) mask_bytes = 4;
    if (!payload) size = 0;
    out[0] = (uint8_t)(0x40u | (payload ? 0u : 8u) | MIN(mask_bytes, 3u) << 1 | (header == 9));
    if (form == CONFIRMS) out[0] |= 0x10;
    commonack_put_be(out + 1, header - 1, config->id);
    commonack_put_be(out + header, 8, number);
    commonack_put_be(out + header + 8, 2, round);
    commonack_put_be(out + header + 10, mask_bytes, mask);
    header += 10 + mask_bytes;

    state.config = config;
    state.key = COMMONACK_UPLINK_KEY;
    put_nonce(state.nonce, number, round);
    make_tag(&state, out, header, payload, size, out + header + size);
    apply_counters(&state, 1, payload, out + header, size);
    return header + size + TAG;
}

size_t commonack_seal_uplink(const commonack_config *config, uint64_t number, uint64_t round,
                             uint32_t mask, const uint8_t *payload, size_t size) {
    return seal(config, number, round, mask, payload, size, UNPADDED);
}

#if COMMONACK_DOWNLINKS
size_t commonack_seal_listening(const commonack_config *config, uint64_t number, uint64_t round,
                                uint32_t mask, const uint8_t *payload, size_t size, unsigned form) {
    return seal(config, number, round, mask, payload, size, form);
}

bool commonack_open_message(const commonack_config *config, uint64_t number, uint64_t round,
                            const uint8_t *datagram, unsigned header, uint8_t *out, size_t size) {
    uint8_t tag[TAG];
    ccm state;

    state.config = config;
    state.key = COMMONACK_DOWNLINK_KEY;
    put_nonce(state.nonce, number, round);
    apply_counters(&state, 1, datagram + header, out, size);
    make_tag(&state, datagram, header, out, size, tag);
    if (tags_match(tag, datagram + header + size, TAG)) return true;
    /* CCM's tag covers the plaintext, so a forgery has been decrypted by now, and must be wiped. */
    while (size--) out[size] = 0;
    return false;
}

void commonack_downlink_key(const commonack_config *config, uint8_t key[BLOCK]) {
    commonack_token(config, key, KEY_FOR_DOWNLINKS, 0, 0);
}
#endif

static void double_subkey(uint8_t key[BLOCK]) {
    unsigned i, carry = key[0] >> 7;
    for (i = 0; i < BLOCK - 1; i++) key[i] = (uint8_t)(key[i] << 1 | key[i + 1] >> 7);
    key[i] = (uint8_t)((unsigned)key[i] << 1 ^ (0x87 & -carry));
}

/* Checks the AES-CMAC tag (RFC 4493) that follows `body` in memory. `size` must not be 0. */
bool commonack_tag_is_right(const commonack_config *config, const uint8_t *body, size_t size,
                            unsigned tag_size) {
    uint8_t mac[BLOCK] = {0}, subkey[BLOCK] = {0};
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
    return tags_match(mac, body + size, tag_size);
}

void commonack_token(const commonack_config *config, uint8_t out[BLOCK], uint8_t kind,
                     uint64_t number, uint64_t round) {
    out[0] = kind;
    out[1] = out[2] = 0;
    put_nonce(out + 3, number, round);
    encrypt(config, COMMONACK_TOKEN_KEY, out);
}

void commonack_seal_request(const commonack_config *config, const uint8_t *cookie,
                            uint8_t request[COMMONACK_REQUEST_BYTES]) {
    uint8_t block[BLOCK] = {REQUEST_TAG};

    if (cookie) memcpy(block + 3, cookie, COMMONACK_COOKIE_BYTES);
    request[0] = 0x50;
    commonack_put_be(request + 1, 8, config->id);
    memcpy(request + 9, block + 3, COMMONACK_COOKIE_BYTES);
    encrypt(config, COMMONACK_TOKEN_KEY, block);
    memcpy(request + 9 + COMMONACK_COOKIE_BYTES, block, TAG);
}

/* MurmurHash3_x64_128 (docs/protocol.md, "The bit stream" and "Segments"). */
#include "internal.h"

#define SEED 0x9E3779B9u
#define C1 UINT64_C(0x87C37B91114253D5)
#define C2 UINT64_C(0x4CF5AD432745937F)
#define ROTATE(x, n) ((x) << (n) | (x) >> (64 - (n)))

/* Reads up to eight bytes from offset `at`, little-endian, and mixes them as MurmurHash3's k1 or,
 * if bit 3 of `at` is set, its k2. */
static uint64_t mixed(const uint8_t *in, unsigned size, unsigned at) {
    uint64_t word = 0;
    unsigned i;

    for (i = MIN(size, at + 8); i > at; i--) word = word << 8 | in[i - 1];
    word *= at & 8 ? C2 : C1;
    return (at & 8 ? ROTATE(word, 33) : ROTATE(word, 31)) * (at & 8 ? C1 : C2);
}

static void avalanche(uint64_t *half) {
    *half = (*half ^ *half >> 33) * UINT64_C(0xFF51AFD7ED558CCD);
    *half = (*half ^ *half >> 33) * UINT64_C(0xC4CEB9FE1A85EC53);
    *half ^= *half >> 33;
}

void commonack_murmur(const uint8_t *in, unsigned size, uint8_t out[16]) {
    uint64_t h[2] = {SEED, SEED};
    unsigned at;

    for (at = 0; at < size; at += 8) {
        uint64_t *own = &h[at >> 3 & 1];
        *own ^= mixed(in, size, at);
        if (size >= 16 && at == 0) *own = (ROTATE(*own, 27) + h[1]) * 5 + 0x52DCE729;
        if (size >= 16 && at == 8) *own = (ROTATE(*own, 31) + h[0]) * 5 + 0x38495AB5;
    }
    h[0] ^= size;
    h[1] ^= size;
    h[0] += h[1];
    h[1] += h[0];
    for (at = 0; at < 2; at++) avalanche(&h[at]);
    h[0] += h[1];
    h[1] += h[0];
    for (at = 0; at < 16; at++) {
        out[at] = (uint8_t)h[at >> 3];
        h[at >> 3] >>= 8;
    }
}

unsigned commonack_segment_of(uint64_t device, uint64_t round, unsigned segments) {
    uint8_t bytes[16];
    unsigned i, product = 0;

    commonack_put_be(bytes, 5, round);
    bytes[5] = 2;
    commonack_put_be(bytes + 6, 8, device);
    commonack_murmur(bytes, 14, bytes);
    /* (w * segments) / 2^32 for the hash's first word w, a byte at a time to avoid 64 bits. */
    for (i = 0; i < 4; i++) product = (product + bytes[i] * segments) >> 8;
    return product;
}

/* An item's bit stream, by MurmurHash3_x64_128 (schemes/base.py). It is no cryptographic hash. */
#include <string.h>

#include "kernel.h"

#define SEED 0x9E3779B9u
#define C1 0x87C37B91114253D5u
#define C2 0x4CF5AD432745937Fu
/* An item is hashed after the round's five bytes, and a byte for its type. */
enum { PREFIX = 6 };

static inline uint64_t rotate(uint64_t word, unsigned by) {
    return word << by | word >> (64 - by);
}

static inline uint64_t scramble_low(uint64_t word) {
    return rotate(word * C1, 31) * C2;
}

static inline uint64_t scramble_high(uint64_t word) {
    return rotate(word * C2, 33) * C1;
}

static inline uint64_t avalanche(uint64_t word) {
    word = (word ^ word >> 33) * 0xFF51AFD7ED558CCDu;
    word = (word ^ word >> 33) * 0xC4CEB9FE1A85EC53u;
    return word ^ word >> 33;
}

static inline block absorb(block state, block input) {
    state.low = (rotate(state.low ^ scramble_low(input.low), 27) + state.high) * 5 + 0x52DCE729;
    state.high = (rotate(state.high ^ scramble_high(input.high), 31) + state.low) * 5 + 0x38495AB5;
    return state;
}

/* `tail` has the bytes after the last whole block, and then zeros, which scramble to nothing. */
static inline block finish(block state, block tail, size_t size) {
    state.low ^= scramble_low(tail.low) ^ size;
    state.high ^= scramble_high(tail.high) ^ size;
    state.low += state.high;
    state.high += state.low;
    state.low = avalanche(state.low);
    state.high = avalanche(state.high);
    state.low += state.high;
    state.high += state.low;
    return state;
}

static inline block load(const uint8_t bytes[16]) {
    block value = {0, 0};

    for (int i = 0; i < 8; i++) {
        value.low |= (uint64_t)bytes[i] << 8 * i;
        value.high |= (uint64_t)bytes[8 + i] << 8 * i;
    }
    return value;
}

block digest_of_bytes(uint64_t round, const uint8_t *item, size_t size) {
    uint8_t chunk[16] = {0};
    block state = {SEED, SEED};
    size_t filled = PREFIX, left = size;

    for (int i = 0; i < 5; i++) chunk[i] = (uint8_t)(round >> 8 * (4 - i));
    chunk[5] = 1;
    while (filled + left >= sizeof chunk) {
        size_t more = sizeof chunk - filled;

        memcpy(chunk + filled, item, more);
        state = absorb(state, load(chunk));
        item += more, left -= more, filled = 0;
        memset(chunk, 0, sizeof chunk);
    }
    memcpy(chunk + filled, item, left);
    return finish(state, load(chunk), PREFIX + size);
}

block digest_of_number(uint64_t round, uint64_t item) {
    uint64_t swapped = __builtin_bswap64(item);
    block tail = {__builtin_bswap64(round) >> 24 | swapped << 8 * PREFIX, swapped >> 16};

    return finish((block){SEED, SEED}, tail, PREFIX + 8);
}

block stream_block(block digest, unsigned variant, unsigned index) {
    block label = {variant | (index >> 8) << 8 | (uint64_t)(index & 0xFF) << 16, 0};

    return finish(absorb((block){SEED, SEED}, digest), label, 16 + 3);
}

uint64_t dice_word(block salt, block point, uint32_t draw) {
    return finish(absorb(absorb((block){0, 0}, salt), point), (block){draw, 0}, 2 * 16 + 4).low;
}

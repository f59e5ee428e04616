/* The hot loops of commonack's schemes and models. Each file follows the Python module that it
 * names, which is the reference, and gives the same bytes. None of them touches Python. */
#ifndef KERNEL_H
#define KERNEL_H

#include <stdbool.h>
#include <stddef.h>
#include <stdint.h>

enum { VARIANTS = 64, MAX_K = 16383 };
/* What an encoder returns in place of a variant. */
enum { NO_SOLUTION = -1, NO_MEMORY = -2, INTERRUPTED = -3 };

/* 128 bits. Bit 0 is the lowest of `low`. */
typedef struct {
    uint64_t low, high;
} block;

static inline uint64_t low_bits(unsigned count) {
    return count < 64 ? ((uint64_t)1 << count) - 1 : UINT64_MAX;
}

/* The `width` bits, at most 64, from bit `at` of `bytes`. It reads no byte that holds none. */
static inline uint64_t bits_at(const uint8_t *bytes, size_t at, unsigned width) {
    uint64_t value = 0;

    for (unsigned got = 0; got < width; got += 8 - (at + got) % 8)
        value |= (uint64_t)(bytes[(at + got) / 8] >> (at + got) % 8) << got;
    return value & low_bits(width);
}

static inline void set_bit(uint8_t *bytes, size_t at, unsigned bit) {
    bytes[at / 8] |= (uint8_t)(bit << at % 8);
}

/* hashing.c, as in schemes/base.py. An item's digest, and block `index` of its stream. */
block digest_of_bytes(uint64_t round, const uint8_t *item, size_t size);
block digest_of_number(uint64_t round, uint64_t item);
block stream_block(block digest, unsigned variant, unsigned index);
/* One draw of Dice in channels/base.py. A point is a device and a round. */
uint64_t dice_word(block salt, block point, uint32_t draw);

/* dice.c. A draw from the Gamma distribution with a scale of 1, and a finite shape above 1. */
double gamma_draw(block salt, block point, double shape);

/* ribbon.c. An encoder takes 1 to MAX_K items and a payload of zeros, and returns the variant. */
int ribbon_encode(const block *digests, size_t k, uint8_t *payload, size_t bits);
bool ribbon_holds(block digest, size_t k, unsigned variant, const uint8_t *payload, size_t bits);

/* le.c. K is at most `bits`. `goes_on` is called now and then in long work, and returns false to
 * end it. */
int le_encode(const block *digests, size_t k, uint8_t *payload, size_t bits,
              bool (*goes_on)(void *), void *context);
bool le_holds(block digest, size_t k, unsigned variant, const uint8_t *payload, size_t bits);

#endif

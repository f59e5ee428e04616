/* Marsaglia's xorshift generator. It spreads send times and pauses, and protects nothing. */
#include "internal.h"

uint32_t commonack_random(uint32_t *state, uint32_t bound) {
    *state ^= *state << 13;
    *state ^= *state >> 17;
    *state ^= *state << 5;
    return *state % bound;
}

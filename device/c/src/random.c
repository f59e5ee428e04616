/* Marsaglia's xorshift generator, for send times and backoff. Nothing relies on it for security. */
#include "internal.h"

uint32_t commonack_random(uint32_t *state, uint32_t bound) {
    *state ^= *state << 13;
    *state ^= *state >> 17;
    *state ^= *state << 5;
    return *state % bound;
}

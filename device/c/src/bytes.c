/* Numbers as bytes, most significant first. */
#include "internal.h"

void commonack_put_be(uint8_t *out, unsigned size, uint64_t value) {
    while (size--) {
        out[size] = (uint8_t)value;
        value >>= 8;
    }
}

uint64_t commonack_get_be(const uint8_t *in, unsigned size) {
    uint64_t value = 0;
    while (size--) value = value << 8 | *in++;
    return value;
}

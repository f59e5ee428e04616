/* Small probabilities without floating point. Results are rounded up, so that a device never
 * underestimates a false-positive rate or a doubt. */
#include "internal.h"

/* Not an enum, whose values must fit an int, which may have 16 bits. */
#define ONE 0x8000u
#define ONE_BITS 15

commonack_chance commonack_power_of_two(int exponent) {
    commonack_chance chance;
    chance.mantissa = ONE;
    chance.exponent = (int16_t)(exponent - ONE_BITS);
    return chance;
}

/* Returns chance * times / over. The mantissa stays normalised: 0, or from 2^15 to 2^16 - 1. */
commonack_chance commonack_scale(commonack_chance chance, uint16_t times, uint16_t over) {
    uint32_t value = (uint32_t)chance.mantissa * times;
    int exponent = chance.exponent;

    if (value) {
        for (; !(value >> 31); exponent--) value <<= 1;
        for (value = (value - 1) / over + 1; value >> 16; exponent++) value -= value >> 1;
    }
    chance.mantissa = (uint16_t)value;
    chance.exponent = (int16_t)exponent;
    return chance;
}

/* Whether `chance` is at most 2^-bits. */
bool commonack_at_most(commonack_chance chance, unsigned bits) {
    int excess = chance.exponent + ONE_BITS + (int)bits;
    return !chance.mantissa || excess < 0 || (excess == 0 && chance.mantissa == ONE);
}

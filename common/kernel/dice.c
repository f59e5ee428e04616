/* The fading model's draw (Dice.gamma in channels/base.py). It repeats, operation for operation,
 * what Python's random.gammavariate does for a shape above 1: R. C. H. Cheng's algorithm GB. */
#include <math.h>

#include "kernel.h"

static double uniform(block salt, block point, uint32_t draw) {
    return (double)(dice_word(salt, point, draw) >> 11) * 0x1p-53;
}

double gamma_draw(block salt, block point, double shape) {
    double spread = sqrt(2 * shape - 1), offset = shape - log(4), slope = shape + spread;

    for (uint32_t draw = 0;;) {
        double first = uniform(salt, point, ++draw);
        if (first <= 1e-7 || first >= 0.9999999) continue;

        double bound = first * first * (1 - uniform(salt, point, ++draw));
        double exponent = log(first / (1 - first)) / spread, value = shape * exp(exponent);
        double test = offset + slope * exponent - value;
        if (test + (1 + log(4.5)) - 4.5 * bound >= 0 || test >= log(bound)) return value;
    }
}

/* Sparse equations over GF(2) (schemes/ribbon.py, which explains the names used here).
 *
 * Elimination runs from the highest column down, and free unknowns are zero. That solution is
 * unique, so it is the Python's, although the rows are taken in another order.
 */
#include <stdlib.h>
#include <string.h>

#include "kernel.h"

enum { BAND = 128, MAX_PLANES = 32, TAIL = 8, TAIL_STEP = 3, GROUP = 24, FALLBACK = 2 * GROUP };
enum { REACH = 88, TIGHT_K = 1024, GOLDEN = 0x9E3779, FRACTION_BITS = 24 };

typedef unsigned __int128 wide;

typedef struct {
    size_t columns, extra;
    unsigned planes, tail;
    uint32_t share;
} shape;

/* An item's stream. `position` places its band, and `choice` decides on the extra plane. */
typedef struct {
    wide own, band;
    uint32_t position, choice;
} item;

/* A column's pivot row, shifted so that the column is the highest bit of `band`, or else zeros. */
typedef struct {
    wide band, known;
} pivot;

static inline wide widen(block value) {
    return (wide)value.high << 64 | value.low;
}

static inline unsigned parity(wide value) {
    return (unsigned)__builtin_parityll((uint64_t)value ^ (uint64_t)(value >> 64));
}

static shape shape_of(size_t k, size_t bits, unsigned variant) {
    shape s = {k + (k > TIGHT_K ? (k - TIGHT_K) / 32 : 0), 0, MAX_PLANES, TAIL, 0};

    if (variant >= FALLBACK) s.columns += (variant - FALLBACK + 1) * (1 + k / 256);
    if (s.columns < TAIL) s.tail = (unsigned)s.columns;
    if (bits / s.columns < MAX_PLANES) s.planes = (unsigned)(bits / s.columns);
    if (s.planes < MAX_PLANES && variant < FALLBACK) s.extra = bits % s.columns;
    s.share = (uint32_t)(((uint64_t)s.extra << FRACTION_BITS) / s.columns);
    return s;
}

static unsigned seed_of(unsigned variant) {
    return variant < FALLBACK ? variant / GROUP : variant;
}

static item item_of(block digest, unsigned variant) {
    unsigned seed = seed_of(variant);
    block place = stream_block(digest, seed, 2);

    return (item){widen(stream_block(digest, seed, 0)), widen(stream_block(digest, seed, 1)),
                  (uint32_t)(place.low & low_bits(FRACTION_BITS)), (uint32_t)(place.high >> 40)};
}

static inline size_t start_of(const item *one, size_t columns) {
    size_t start = (size_t)((uint64_t)one->position * columns >> FRACTION_BITS);

    if (columns <= BAND || start <= REACH) return 0;
    return start - REACH < columns - BAND ? start - REACH : columns - BAND;
}

static inline bool is_chosen(const item *one, unsigned variant, uint32_t share) {
    return ((one->choice + variant * GOLDEN) & low_bits(FRACTION_BITS)) < share;
}

static inline unsigned tail_of(wide own, shape s, unsigned variant) {
    return (unsigned)(own >> (MAX_PLANES + TAIL_STEP * (variant % GROUP)) & low_bits(s.tail));
}

/* Adds an item's row to the echelon form. Returns what its known bits must then satisfy, or 0. */
static inline wide eliminate(pivot *pivots, size_t columns, const item *one, wide known) {
    wide band = columns < BAND ? one->band & (((wide)1 << columns) - 1) : one->band;
    size_t top = start_of(one, columns) + BAND - 1;

    while (band) {
        uint64_t high = (uint64_t)(band >> 64);
        int gap = high ? __builtin_clzll(high) : 64 + __builtin_clzll((uint64_t)band);

        /* A gap is nearly always short, and a compiler makes that shift without a branch. */
        band = high ? band << (gap & 63) : band << gap;
        top -= (size_t)gap;
        if (!pivots[top].band) {
            pivots[top] = (pivot){band, known};
            return 0;
        }
        band ^= pivots[top].band;
        known ^= pivots[top].known;
    }
    return known;
}

/* Solves the conditions for the tails. Bit p of `tails[i]` is bit i of plane p. */
static bool solve_tails(const wide *conditions, size_t count, shape s, unsigned variant,
                        uint32_t tails[TAIL]) {
    unsigned rows[TAIL] = {0};

    memset(tails, 0, TAIL * sizeof *tails);
    for (size_t n = 0; n < count; n++) {
        unsigned row = tail_of(conditions[n], s, variant), top = 0;
        uint32_t right = (uint32_t)(conditions[n] & low_bits(s.planes));

        while (row && rows[top = 31 - (unsigned)__builtin_clz(row)]) {
            row ^= rows[top];
            right ^= tails[top];
        }
        if (row) rows[top] = row, tails[top] = right;
        else if (right) return false;
    }
    for (unsigned i = 0; i < TAIL; i++)
        for (unsigned below = 0; below < i; below++)
            if (rows[i] >> below & 1) tails[i] ^= tails[below];
    return true;
}

/* Back-substitutes into the payload from bit `at`. Each pivot's right-hand side is bit `plane` of
 * its known bits. `window` holds the last 127 unknowns, in line with a pivot's band. */
static void substitute(const pivot *pivots, size_t columns, unsigned plane, uint8_t *payload,
                       size_t at) {
    wide window = 0;

    for (size_t column = 0; column < columns; column++) {
        unsigned right = (uint32_t)pivots[column].known >> plane & 1;
        unsigned bit = parity(pivots[column].band & window) ^ right;

        set_bit(payload, at + column, bit);
        window = window >> 1 | (wide)bit << (BAND - 2);
    }
}

static bool solve_extra(const item *items, size_t k, shape s, unsigned variant, pivot *pivots) {
    size_t chosen = 0;

    if (!s.share) return true;
    for (size_t i = 0; i < k; i++) chosen += is_chosen(&items[i], variant, s.share);
    if (chosen > s.extra + 2) return false;
    memset(pivots, 0, s.extra * sizeof *pivots);
    for (size_t i = 0; i < k; i++)
        if (is_chosen(&items[i], variant, s.share) &&
            eliminate(pivots, s.extra, &items[i], items[i].own >> (BAND - 1)))
            return false;
    return true;
}

static void write_planes(pivot *pivots, shape s, unsigned variant, const uint32_t tails[TAIL],
                         uint8_t *payload) {
    size_t columns = s.columns - s.tail;

    /* With the tails known, a row's known bits come down to a right-hand side for each plane. */
    for (size_t column = 0; column < columns; column++) {
        unsigned tail = tail_of(pivots[column].known, s, variant);
        uint32_t right = (uint32_t)pivots[column].known;

        for (unsigned i = 0; i < TAIL; i++) right ^= tails[i] & -(tail >> i & 1);
        pivots[column].known = right;
    }
    for (unsigned plane = 0; plane < s.planes; plane++) {
        size_t at = plane * s.columns;

        for (unsigned i = 0; i < s.tail; i++) set_bit(payload, at + i, tails[i] >> plane & 1);
        substitute(pivots, columns, plane, payload, at + s.tail);
    }
}

int ribbon_encode(const block *digests, size_t k, uint8_t *payload, size_t bits) {
    size_t most_columns = shape_of(k, bits, VARIANTS - 1).columns, count = 0;
    item *items = malloc(k * sizeof *items);
    wide *conditions = malloc(k * sizeof *conditions);
    pivot *pivots = malloc(2 * most_columns * sizeof *pivots);
    int result = items && conditions && pivots ? NO_SOLUTION : NO_MEMORY;

    for (unsigned variant = 0; variant < VARIANTS && result == NO_SOLUTION; variant++) {
        shape s = shape_of(k, bits, variant);
        pivot *extra_pivots = pivots + most_columns;
        uint32_t tails[TAIL];

        if (!variant || seed_of(variant) != seed_of(variant - 1)) {
            memset(pivots, 0, s.columns * sizeof *pivots);
            count = 0;
            for (size_t i = 0; i < k; i++) items[i] = item_of(digests[i], variant);
            for (size_t i = 0; i < k; i++) {
                conditions[count] = eliminate(pivots, s.columns - s.tail, &items[i], items[i].own);
                count += conditions[count] != 0;
            }
        }
        if (solve_tails(conditions, count, s, variant, tails) &&
            solve_extra(items, k, s, variant, extra_pivots)) {
            write_planes(pivots, s, variant, tails, payload);
            substitute(extra_pivots, s.extra, 0, payload, s.planes * s.columns);
            result = (int)variant;
        }
    }
    free(items), free(conditions), free(pivots);
    return result;
}

/* The product of an item's band with the `columns` bits of the payload from bit `at`. */
static unsigned band_product(const item *one, const uint8_t *payload, size_t at, size_t columns) {
    size_t first = at + start_of(one, columns);
    unsigned width = columns < BAND ? (unsigned)columns : BAND;
    block bits = {bits_at(payload, first, width < 64 ? width : 64),
                  width > 64 ? bits_at(payload, first + 64, width - 64) : 0};

    return parity(one->band & widen(bits));
}

bool ribbon_holds(block digest, size_t k, unsigned variant, const uint8_t *payload, size_t bits) {
    shape s = shape_of(k, bits, variant);
    item one = item_of(digest, variant);
    unsigned tail = tail_of(one.own, s, variant);

    for (unsigned plane = 0; plane < s.planes; plane++) {
        size_t at = plane * s.columns;
        unsigned sum = parity(tail & bits_at(payload, at, s.tail));

        sum ^= band_product(&one, payload, at + s.tail, s.columns - s.tail);
        if (sum != (one.own >> plane & 1)) return false;
    }
    return !is_chosen(&one, variant, s.share) ||
           band_product(&one, payload, s.planes * s.columns, s.extra) == one.own >> (BAND - 1);
}

/* The paper's linear equations over GF(2^b) (schemes/le.py).
 *
 * A row's elements are packed into 64-bit words, as many as fit each, so adding two rows is one XOR
 * for several elements. Free unknowns are zero, which makes the solution unique.
 */
#include <stdlib.h>
#include <string.h>

#include "kernel.h"

/* A multiple of the pivot row is looked up by each DIGIT bits of its factor. */
enum { DIGIT = 4, MULTIPLES = 1 << DIGIT, MAX_DIGITS = 32 / DIGIT };
/* `goes_on` is called after about this many words have been added, which takes a few ms. */
enum { WORDS_BETWEEN_CHECKS = 4000000 };

typedef struct {
    uint64_t polynomial, lowest_bits;
    unsigned b, lanes, digits;
    size_t k, words;
} layout;

/* For each b from 1, the field's polynomial without its x^b. */
static const uint16_t REDUCTIONS[32] = {
    0x1, 0x3, 0x3,  0x3,  0x5,  0x3,  0x3,  0x1D, 0x11, 0x9,  0x5,  0x53, 0x1B, 0x2B, 0x3, 0x2D,
    0x9, 0x81, 0x27, 0x9, 0x5,  0x3,  0x21, 0x1B, 0x9,  0x47, 0x27, 0x9,  0x5,  0x53, 0x9, 0xC5,
};

static layout layout_of(size_t k, size_t bits) {
    layout l = {.k = k, .b = bits / k < 32 ? (unsigned)(bits / k) : 32};

    l.polynomial = (uint64_t)1 << l.b | REDUCTIONS[l.b - 1];
    l.lanes = 64 / l.b;
    l.digits = (l.b + DIGIT - 1) / DIGIT;
    l.words = k / l.lanes + 1;
    for (unsigned lane = 0; lane < l.lanes; lane++) l.lowest_bits |= (uint64_t)1 << lane * l.b;
    return l;
}

static inline uint64_t element(const layout *l, const uint64_t *row, size_t column) {
    return row[column / l->lanes] >> column % l->lanes * l->b & low_bits(l->b);
}

/* Multiplies each element of a word by x. */
static inline uint64_t times_x(const layout *l, uint64_t word) {
    uint64_t spills = word >> (l->b - 1) & l->lowest_bits;

    return (word ^ spills << (l->b - 1)) << 1 ^ spills * (l->polynomial & low_bits(l->b));
}

static inline uint64_t times(const layout *l, uint64_t word, uint64_t factor) {
    uint64_t product = 0;

    for (; factor; factor >>= 1, word = times_x(l, word)) product ^= word & -(factor & 1);
    return product;
}

/* The inverse of a non-zero element, by Euclid's algorithm. */
static uint64_t inverse(const layout *l, uint64_t u) {
    uint64_t v = l->polynomial, s = 1, t = 0, swap;

    while (u != 1) {
        int shift = __builtin_clzll(v) - __builtin_clzll(u);

        if (shift < 0) swap = u, u = v, v = swap, swap = s, s = t, t = swap, shift = -shift;
        u ^= v << shift;
        s ^= t << shift;
    }
    return s;
}

/* An item's stream, read a few bits at a time. */
typedef struct {
    block digest, current;
    unsigned variant, index, used;
} stream;

static stream stream_of(block digest, unsigned variant) {
    return (stream){.digest = digest, .variant = variant, .used = 128};
}

static uint64_t take(stream *s, unsigned width) {
    uint64_t value = 0;

    for (unsigned got = 0, count; got < width; got += count, s->used += count) {
        if (s->used == 128) {
            s->current = stream_block(s->digest, s->variant, s->index++);
            s->used = 0;
        }
        uint64_t half = s->used < 64 ? s->current.low : s->current.high;

        count = 64 - s->used % 64 < width - got ? 64 - s->used % 64 : width - got;
        value |= (half >> s->used % 64 & low_bits(count)) << got;
    }
    return value;
}

/* An item's K coefficients, and then its right-hand side. */
static void fill_row(const layout *l, uint64_t *row, stream s) {
    for (size_t word = 0; word + 1 < l->words; word++) row[word] = take(&s, l->lanes * l->b);
    row[l->words - 1] = take(&s, (unsigned)(l->k % l->lanes + 1) * l->b);
}

/* Fills `tables` with each digit's multiples of these words. */
static void tabulate(const layout *l, const uint64_t *words, size_t count, uint64_t *tables) {
    const uint64_t *power = words;

    for (unsigned bit = 0; bit < l->b; bit++) {
        uint64_t *table = tables + bit / DIGIT * MULTIPLES * count;
        size_t known = (size_t)1 << bit % DIGIT;
        uint64_t *next = table + known * count;

        if (known == 1) memset(table, 0, count * sizeof *table);
        for (size_t i = 0; i < count; i++) next[i] = bit ? times_x(l, power[i]) : power[i];
        for (size_t n = 1; n < known; n++)
            for (size_t i = 0; i < count; i++) next[n * count + i] = table[n * count + i] ^ next[i];
        power = next;
    }
}

static inline void add_multiple(const layout *l, uint64_t *restrict words, size_t count,
                                const uint64_t *restrict tables, uint64_t factor) {
    for (unsigned digit = 0; factor && digit < l->digits; digit++, factor >>= DIGIT) {
        const uint64_t *multiple = tables + (digit * MULTIPLES + factor % MULTIPLES) * count;

        for (size_t i = 0; i < count; i++) words[i] ^= multiple[i];
    }
}

/* Brings the rows to echelon form, with each pivot 1 and in `columns`. Returns the rank. */
static long eliminate(const layout *l, uint64_t **rows, size_t *columns, uint64_t *tables,
                      bool (*goes_on)(void *), void *context) {
    size_t rank = 0, work = 0;

    for (size_t column = 0; column < l->k; column++) {
        size_t first = column / l->lanes, count = l->words - first, found = rank;
        unsigned shift = (unsigned)(column % l->lanes) * l->b;
        uint64_t *pivot, scale;

        while (found < l->k && !element(l, rows[found], column)) found++;
        if (found == l->k) continue;
        pivot = rows[found], rows[found] = rows[rank], rows[rank] = pivot;
        scale = inverse(l, element(l, pivot, column));
        for (size_t i = first; i < l->words; i++) pivot[i] = times(l, pivot[i], scale);
        tabulate(l, pivot + first, count, tables);
        columns[rank++] = column;
        for (size_t row = rank; row < l->k; row++)
            add_multiple(l, rows[row] + first, count, tables,
                         rows[row][first] >> shift & low_bits(l->b));
        if ((work += (l->k - rank) * count * l->digits) > WORDS_BETWEEN_CHECKS) {
            if (!goes_on(context)) return INTERRUPTED;
            work = 0;
        }
    }
    return (long)rank;
}

/* Back-substitutes into the payload. Returns false if the equations contradict one another. */
static bool substitute(const layout *l, uint64_t **rows, const size_t *columns, size_t rank,
                       uint64_t *rights, uint8_t *payload) {
    uint64_t tables[MAX_DIGITS * MULTIPLES];

    for (size_t row = 0; row < l->k; row++)
        if ((rights[row] = element(l, rows[row], l->k)) && row >= rank) return false;
    while (rank--) {
        size_t word = columns[rank] / l->lanes;
        unsigned shift = (unsigned)(columns[rank] % l->lanes) * l->b;

        for (unsigned bit = 0; bit < l->b; bit++)
            set_bit(payload, columns[rank] * l->b + bit, rights[rank] >> bit & 1);
        tabulate(l, &rights[rank], 1, tables);
        for (size_t row = 0; row < rank; row++)
            add_multiple(l, &rights[row], 1, tables, rows[row][word] >> shift & low_bits(l->b));
    }
    return true;
}

int le_encode(const block *digests, size_t k, uint8_t *payload, size_t bits,
              bool (*goes_on)(void *), void *context) {
    layout l = layout_of(k, bits);
    size_t table_rows = l.digits * MULTIPLES;
    uint64_t *matrix = malloc(((k + table_rows) * l.words + k) * sizeof *matrix);
    uint64_t **rows = malloc(k * sizeof *rows);
    size_t *columns = malloc(k * sizeof *columns);
    int result = matrix && rows && columns ? NO_SOLUTION : NO_MEMORY;

    for (unsigned variant = 0; variant < VARIANTS && result == NO_SOLUTION; variant++) {
        uint64_t *tables = matrix + k * l.words, *rights = tables + table_rows * l.words;
        long rank;

        for (size_t i = 0; i < k; i++)
            fill_row(&l, rows[i] = matrix + i * l.words, stream_of(digests[i], variant));
        rank = eliminate(&l, rows, columns, tables, goes_on, context);
        if (rank < 0) result = INTERRUPTED;
        else if (substitute(&l, rows, columns, (size_t)rank, rights, payload)) result = (int)variant;
    }
    free(matrix), free(rows), free(columns);
    return result;
}

bool le_holds(block digest, size_t k, unsigned variant, const uint8_t *payload, size_t bits) {
    layout l = layout_of(k, bits);
    stream s = stream_of(digest, variant);
    uint64_t sums[32] = {0}, total = 0;

    /* sums[i] adds up the unknowns whose coefficients have x^i, a word of them at a time. */
    for (size_t column = 0; column < k; column += l.lanes) {
        unsigned width = (k - column < l.lanes ? (unsigned)(k - column) : l.lanes) * l.b;
        uint64_t coefficients = take(&s, width), unknowns = bits_at(payload, column * l.b, width);

        for (unsigned i = 0; i < l.b; i++)
            sums[i] ^= unknowns & (coefficients >> i & l.lowest_bits) * low_bits(l.b);
    }
    for (unsigned i = l.b; i--;) total = times_x(&l, total) ^ sums[i];
    for (unsigned lane = 1; lane < l.lanes; lane++) total ^= total >> lane * l.b & low_bits(l.b);
    return (total & low_bits(l.b)) == take(&s, l.b);
}

/* Testing a frame's payload in each scheme (docs/protocol.md, "Schemes"). A payload is read only
 * within the sizes that commonack_check_payload has checked. */
#include "internal.h"

/* Whether a frame has this scheme. For one that is not compiled in, this is a constant false, so
 * the compiler drops its code. */
#define IS(frame, code) (HAS_SCHEME(code) && (frame)->scheme == (code))

static uint32_t bits_of(const uint8_t *bytes, uint32_t first, unsigned width) {
    uint32_t value = 0;

    while (width--)
        value = value << 1 | (bytes[(first + width) >> 3] >> ((first + width) & 7) & 1u);
    return value;
}

static uint32_t payload_bits(const commonack_frame *frame, uint32_t first, unsigned width) {
    return bits_of(frame->payload, first, width);
}

/* A token's bit stream ("The bit stream"). Only one block is kept, since RAM is scarcer than
 * time. */
typedef struct {
    /* The hash input. At first it is the round, 0x01 and the token, which give the digest. After
     * that it is the digest, the variant and the block's index, which give a block. */
    uint8_t seed[22];
    uint8_t block[16];
} commonack_stream;

static void load_block(commonack_stream *stream, unsigned index) {
    stream->seed[17] = (uint8_t)(index >> 8);
    stream->seed[18] = (uint8_t)index;
    commonack_murmur(stream->seed, 19, stream->block);
}

/* Reads `width` bits from bit `first`. The stream must be read in order from its start, since a
 * block is loaded only when its first bit is reached. */
static uint32_t stream_bits(commonack_stream *stream, uint32_t first, unsigned width) {
    uint32_t value = 0;
    unsigned i;

    for (i = 0; i < width; i++, first++) {
        if (first % 128 == 0) load_block(stream, (unsigned)(first / 128));
        value |= bits_of(stream->block, first % 128, 1) << i;
    }
    return value;
}

/* ribbon */

enum { GROUP = 24, FALLBACK = 48, BAND = 128, REACH = 88, TAIL = 8, MAX_PLANES = 32 };

typedef struct {
    /* The payload is b planes of m bits, and then an extra plane of r bits. */
    uint16_t m, b, r;
} ribbon_shape;

static void shape_of(const commonack_frame *frame, ribbon_shape *shape) {
    unsigned k = frame->k, v = frame->variant;
    unsigned m = k + (k > 1024 ? (k - 1024) / 32 : 0);

    if (v >= FALLBACK) m += (v - FALLBACK + 1) * (1 + k / 256);
    shape->m = (uint16_t)m;
    shape->b = (uint16_t)MIN(frame->bits / m, MAX_PLANES);
    shape->r = (uint16_t)(shape->b == MAX_PLANES || v >= FALLBACK ? 0 : frame->bits - shape->b * m);
}

/* Returns fraction * n / 2^24, rounded down, without a 64-bit product. */
static unsigned fraction_of(uint32_t fraction, unsigned n) {
    return (unsigned)(((fraction >> 8) * n + ((fraction & 0xFF) * n >> 8)) >> 16);
}

static unsigned band_start(const commonack_stream *stream, unsigned n) {
    unsigned place = fraction_of(bits_of(stream->block, 0, 24), n);
    return place <= REACH || n <= BAND ? 0 : MIN(place - REACH, n - BAND);
}

/* The dot product over GF(2) of n bits of the block, starting at `from`, and n bits of the payload,
 * starting at `at`. */
static uint32_t product(const commonack_frame *frame, const commonack_stream *stream, unsigned from,
                        unsigned at, unsigned n) {
    uint32_t sum = 0;

    while (n--) sum ^= bits_of(stream->block, from + n, 1) & payload_bits(frame, at + n, 1);
    return sum;
}

/* Whether the token's equations hold. The stream's blocks are used from the last to the first, so
 * that each is computed once. `sums` is a scratch value at first, and then collects one bit for
 * each plane. `extra` is the extra plane's sum, or 2 if the token has no equation there. */
static bool ribbon_holds(const commonack_frame *frame, commonack_stream *stream) {
    ribbon_shape shape;
    uint32_t sums;
    uint16_t start, tail;
    uint8_t p, extra = 2;

    shape_of(frame, &shape);
    tail = MIN(shape.m, TAIL);
    load_block(stream, 2);
    start = (uint16_t)(tail + band_start(stream, (unsigned)shape.m - tail));
    sums = (bits_of(stream->block, 104, 24) + frame->variant * UINT32_C(0x9E3779)) & 0xFFFFFF;
    /* The token has the extra plane if x, here `sums`, is below r * 2^24 / m, rounded down. That
     * holds if and only if (x + 1) * m is at most r * 2^24, which needs no division. */
    if (shape.m - fraction_of(0xFFFFFF - sums, shape.m) <= shape.r) extra = 0;
    sums = (uint32_t)shape.b * shape.m + band_start(stream, shape.r);

    load_block(stream, 1);
    if (!extra) extra = (uint8_t)product(frame, stream, 0, (unsigned)sums, MIN(shape.r, BAND));
    for (p = 0, sums = 0; p < shape.b; p++)
        sums |= product(frame, stream, 0, (unsigned)p * shape.m + start, MIN(shape.m - tail, BAND))
                << p;

    load_block(stream, 0);
    for (p = 0; p < shape.b; p++)
        sums ^= product(frame, stream, 32 + 3u * (frame->variant % (unsigned)GROUP),
                        (unsigned)p * shape.m, tail)
                << p;
    return sums == bits_of(stream->block, 0, shape.b) && extra != !(stream->block[15] >> 7);
}

/* le, and hash */

/* b, the bits in each element: B / K, but no more than `most`. */
static unsigned width_of(const commonack_frame *frame, unsigned most) {
    return MIN((unsigned)frame->bits / frame->k, most);
}

/* The reducing polynomial of GF(2^b), at index b - 1, without its x^b term. */
static const uint8_t POLYNOMIALS[32] = {
    0x01, 0x03, 0x03, 0x03, 0x05, 0x03, 0x03, 0x1D, 0x11, 0x09, 0x05, 0x53, 0x1B, 0x2B, 0x03, 0x2D,
    0x09, 0x81, 0x27, 0x09, 0x05, 0x03, 0x21, 0x1B, 0x09, 0x47, 0x27, 0x09, 0x05, 0x53, 0x09, 0xC5,
};

static uint32_t multiply(uint32_t left, uint32_t right, unsigned b) {
    uint32_t product = 0, top = (uint32_t)1 << (b - 1);

    for (; right; right >>= 1) {
        if (right & 1) product ^= left;
        left = left & top ? (left ^ top) << 1 ^ POLYNOMIALS[b - 1] : left << 1;
    }
    return product;
}

static bool le_holds(const commonack_frame *frame, commonack_stream *stream) {
    unsigned b = width_of(frame, 32), at;
    uint32_t sum = 0;

    for (at = 0; at < frame->k * b; at += b)
        sum ^= multiply(stream_bits(stream, at, b), payload_bits(frame, at, b), b);
    return sum == stream_bits(stream, at, b);
}

static uint64_t hash_at(const commonack_frame *frame, unsigned index, unsigned b) {
    unsigned low = MIN(b, 32);
    return payload_bits(frame, index * b, low) |
           (uint64_t)payload_bits(frame, index * b + low, b - low) << 32;
}

static bool hash_holds(const commonack_frame *frame, commonack_stream *stream) {
    unsigned b = width_of(frame, 64), low = MIN(b, 32), i;
    uint64_t own = stream_bits(stream, 0, low);

    own |= (uint64_t)stream_bits(stream, low, b - low) << 32;
    for (i = 0; i < frame->k; i++)
        if (hash_at(frame, i, b) == own) return true;
    return false;
}

static commonack_chance hash_rate(const commonack_frame *frame) {
    unsigned b = width_of(frame, 64), i;
    uint16_t distinct = 1;

    for (i = 1; i < frame->k; i++) distinct += hash_at(frame, i, b) != hash_at(frame, i - 1, b);
    return commonack_scale(commonack_power_of_two(-(int)b), distinct, 1);
}

/* bloom */

/* T, the number of hashes: ln 2 * B / K, rounded, and clamped to the range 1 to 32. */
static unsigned hashes_of(const commonack_frame *frame) {
    uint32_t k = frame->k, hashes = (UINT32_C(693) * frame->bits + 500 * k) / (1000 * k);
    return hashes ? (unsigned)MIN(hashes, 32) : 1;
}

static bool bloom_holds(const commonack_frame *frame, commonack_stream *stream) {
    unsigned i, hashes = hashes_of(frame);

    for (i = 0; i < hashes; i++) {
        uint64_t word = stream_bits(stream, 32 * i, 32);
        if (!payload_bits(frame, (uint32_t)(word * frame->bits >> 32), 1)) return false;
    }
    return true;
}

static commonack_chance bloom_rate(const commonack_frame *frame) {
    commonack_chance rate = commonack_power_of_two(0);
    uint16_t ones = 0;
    unsigned i;

    for (i = 0; i < frame->bits; i++) ones += (uint16_t)payload_bits(frame, i, 1);
    for (i = hashes_of(frame); i; i--) rate = commonack_scale(rate, ones, frame->bits);
    return rate;
}

/* concat */

static bool concat_holds(const commonack_frame *frame, uint64_t id) {
    unsigned size = 4u << frame->variant, i;

    for (i = 0; i < frame->k; i++)
        if (commonack_get_be(frame->payload + i * size, size) == id) return true;
    return false;
}

bool commonack_check_payload(commonack_frame *frame) {
    commonack_chance *rate = &frame->false_positive_rate;

    rate->mantissa = 0;
    rate->exponent = 0;
    if (IS(frame, COMMONACK_CONCAT))
        return frame->variant < 2 && frame->k <= frame->bits >> (5 + frame->variant);
    if ((IS(frame, COMMONACK_BLOOM) || IS(frame, COMMONACK_HASH)) && frame->variant) return false;
    if ((IS(frame, COMMONACK_LE) || IS(frame, COMMONACK_HASH)) && frame->k > frame->bits)
        return false;
    if (!frame->k) return true;

    if (IS(frame, COMMONACK_RIBBON)) {
        ribbon_shape shape;
        shape_of(frame, &shape);
        *rate = commonack_power_of_two(-shape.b - 1);
        *rate = commonack_scale(*rate, (uint16_t)(2u * shape.m - shape.r), shape.m);
    }
    if (IS(frame, COMMONACK_LE)) *rate = commonack_power_of_two(-(int)width_of(frame, 32));
    if (IS(frame, COMMONACK_HASH)) *rate = hash_rate(frame);
    if (IS(frame, COMMONACK_BLOOM)) *rate = bloom_rate(frame);
    return true;
}

static bool has_token(const commonack_config *config, const commonack_frame *frame, uint64_t number,
                      uint8_t kind) {
    commonack_stream stream;
    unsigned variant = frame->variant;

    if (!frame->k) return false;
    if (IS(frame, COMMONACK_CONCAT)) return kind == ACK_TOKEN && concat_holds(frame, config->id);
    if (IS(frame, COMMONACK_RIBBON) && variant < FALLBACK) variant /= GROUP;
    commonack_put_be(stream.seed, 5, frame->round);
    stream.seed[5] = 1;
    commonack_token(config, stream.seed + 6, kind, number, frame->round);
    commonack_murmur(stream.seed, sizeof stream.seed, stream.seed);
    stream.seed[16] = (uint8_t)variant;
    if (IS(frame, COMMONACK_LE)) return le_holds(frame, &stream);
    if (IS(frame, COMMONACK_HASH)) return hash_holds(frame, &stream);
    if (IS(frame, COMMONACK_BLOOM)) return bloom_holds(frame, &stream);
    return IS(frame, COMMONACK_RIBBON) && ribbon_holds(frame, &stream);
}

bool commonack_frame_holds(const commonack_config *config, const commonack_frame *frame,
                           uint64_t number, bool gap) {
    return has_token(config, frame, number, gap ? GAP_TOKEN : ACK_TOKEN);
}

#if COMMONACK_DOWNLINKS
bool commonack_frame_has(const commonack_config *config, const commonack_frame *frame,
                         uint64_t number, uint8_t kind) {
    return has_token(config, frame, number, kind);
}
#endif

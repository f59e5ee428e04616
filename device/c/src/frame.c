/* Parsing a frame's header and checking its tag (docs/protocol.md, "ACK frame"). */
#include "internal.h"

enum { HEADER = 10, SEGMENTED = 0x10, SHORT_TAG = 0x08, MIN_ROUND_MS = 10 };

commonack_verdict commonack_read_frame(const commonack_config *config, const uint8_t *datagram,
                                       size_t size, commonack_frame *frame) {
    unsigned header, tag, exponent;

    if (!size) return COMMONACK_MALFORMED;
    if ((datagram[0] & 0xE0) != 0x60) return COMMONACK_FOREIGN;
    header = datagram[0] & SEGMENTED ? HEADER + 2 : HEADER;
    tag = datagram[0] & SHORT_TAG ? 4 : 8;
    if (size <= header + tag || size > COMMONACK_MAX_FRAME) return COMMONACK_MALFORMED;
    if (header > HEADER && (!datagram[11] || datagram[10] > datagram[11]))
        return COMMONACK_MALFORMED;

    frame->scheme = datagram[0] & 7;
    frame->round = commonack_get_be(datagram + 1, 5);
    frame->k = (uint16_t)(datagram[6] << 6 | datagram[7] >> 2);
    frame->variant = (uint8_t)((datagram[7] & 3) << 4 | datagram[8] >> 4);
    frame->round_ms = (uint32_t)(datagram[8] & 3) << 8 | datagram[9];
    for (exponent = datagram[8] >> 2 & 3; exponent; exponent--) frame->round_ms *= 10;
    frame->payload = datagram + header;
    frame->bits = (uint16_t)(8 * (size - header - tag));
    if (frame->round_ms < MIN_ROUND_MS) return COMMONACK_MALFORMED;

    if (!commonack_tag_is_right(config, datagram, size - tag, tag)) return COMMONACK_BAD_TAG;
    if (tag == 4 && !config->accept_short_tags) return COMMONACK_SHORT_TAG;
    if (frame->scheme == 0 || frame->scheme == 7) return COMMONACK_FOREIGN;
    if (!HAS_SCHEME(frame->scheme)) return COMMONACK_UNSUPPORTED;
    if (!commonack_check_payload(frame)) return COMMONACK_MALFORMED;
    if (header > HEADER &&
        commonack_segment_of(config->id, frame->round, datagram[11] + 1u) != datagram[10])
        return COMMONACK_OTHER_SEGMENT;
    return COMMONACK_OK;
}

/* Declarations shared by the library's files. A quoted title in a file's comments names the section
 * of docs/protocol.md that the code follows. */
#ifndef COMMONACK_INTERNAL_H
#define COMMONACK_INTERNAL_H

#include "commonack.h"

#define ROUND_MASK (((uint64_t)1 << 40) - 1)
#define HAS_SCHEME(code) ((COMMONACK_SCHEMES >> (code)&1) != 0)
#define MIN(a, b) ((a) < (b) ? (a) : (b))
#define MAX(a, b) ((a) > (b) ? (a) : (b))
/* Frames that list identifiers are refused for this many rounds after a keyed frame. */
#define SILENCE_FOR_LISTS 8

/* bytes.c */
void commonack_put_be(uint8_t *out, unsigned size, uint64_t value);
uint64_t commonack_get_be(const uint8_t *in, unsigned size);

/* seal.c */
bool commonack_tag_is_right(const commonack_config *config, const uint8_t *body, size_t size,
                            unsigned tag_size);
void commonack_token(const commonack_config *config, uint8_t out[16], bool gap, uint64_t number,
                     uint64_t round);

/* murmur.c. The input must be under 32 bytes, as all the protocol's are. `out` may be `in`. */
void commonack_murmur(const uint8_t *in, unsigned size, uint8_t out[16]);
unsigned commonack_segment_of(uint64_t device, uint64_t round, unsigned segments);

/* chance.c */
commonack_chance commonack_power_of_two(int exponent);
commonack_chance commonack_scale(commonack_chance chance, uint16_t times, uint16_t over);
bool commonack_at_most(commonack_chance chance, unsigned bits);

/* random.c. Returns a pseudorandom number below `bound`. The state must not be 0. */
uint32_t commonack_random(uint32_t *state, uint32_t bound);

/* schemes.c. Returns whether K and the variant are valid for the scheme and the payload's size, and
 * sets the frame's false_positive_rate. */
bool commonack_check_payload(commonack_frame *frame);

/* outbox.c. After each uplink, device.c calls either commonack_outbox_test or
 * commonack_outbox_unanswered, once. */
bool commonack_outbox_add(commonack_device *device, const uint8_t *payload, size_t size);
size_t commonack_outbox_uplink(commonack_device *device, uint64_t round);
void commonack_outbox_test(commonack_device *device, const commonack_frame *frame, bool hit,
                           bool gap);
void commonack_outbox_unanswered(commonack_device *device);
/* Gives up any of the oldest `count` messages that are unsettled. */
void commonack_outbox_abandon(commonack_device *device, unsigned count);
#if COMMONACK_SLOW_RADIO
/* The most bytes that the next uplink may have. */
size_t commonack_outbox_longest(const commonack_device *device);
#endif
#if COMMONACK_BACKOFF
/* The transmissions so far of the message that is next to be sent, or 0 if none is. */
unsigned commonack_outbox_tries(const commonack_device *device);
#endif

/* pacing.c. What is not compiled in becomes a macro that does nothing. */
#if COMMONACK_BARRING
/* An announcement's first byte. */
#define ANNOUNCEMENT 0x70
commonack_verdict commonack_obey(commonack_device *device, const uint8_t *datagram, size_t size,
                                 uint32_t now);
/* Whether an announcement holds for this round. */
bool commonack_is_barred(const commonack_device *device, uint64_t round);
#else
#define commonack_is_barred(device, round) false
#endif
#if COMMONACK_BACKOFF
/* Starts the wait before the next message is sent again. Call it after each uplink's result. */
void commonack_back_off(commonack_device *device);
#else
#define commonack_back_off(device) (void)0
#endif
#if COMMONACK_BARRING || COMMONACK_BACKOFF
/* Whether to send nothing in this round. Ask once a round, since it counts the wait. */
bool commonack_sits_out(commonack_device *device, uint64_t round);
#else
#define commonack_sits_out(device, round) false
#endif

/* radio.c. Call these only for a device that has a radio. */
#if COMMONACK_SLOW_RADIO
/* Sets the deadline and the times for listening. Rounds are counted from the last frame's. `awaited`
 * is the round whose frame answers the last uplink, or 0. */
void commonack_radio_plan(commonack_device *device, uint32_t now, uint32_t soonest,
                          uint32_t awaited);
/* Notes the deadline, and returns whether an uplink that starts now ends in time. */
bool commonack_radio_woke(commonack_device *device, uint32_t now, uint32_t into_round);
void commonack_radio_sent(commonack_device *device, size_t size, uint32_t now);
/* Whether to take a frame. Time asleep doesn't count towards the refusal of lists. */
bool commonack_radio_admits(commonack_device *device, bool keyed);
/* The time until the receiver must be turned on or off, or COMMONACK_NEVER. */
uint32_t commonack_radio_wait(const commonack_device *device, uint32_t now);
#endif

#endif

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
/* L, the most transmissions of a message, a poll or a confirmation. */
#define DEFAULT_MAX_TX 5u
#define MAX_TX(device) ((device)->config->max_tx ? (device)->config->max_tx : DEFAULT_MAX_TX)

/* The first byte of a token's block ("Tokens"). */
enum { ACK_TOKEN, GAP_TOKEN, REQUEST_TAG, NOTICE, KEY_FOR_DOWNLINKS };
/* How an uplink listens: not at all, by a padded mask, or with an id in the mask's place. */
enum { UNPADDED, PADDED, CONFIRMS };

/* bytes.c */
void commonack_put_be(uint8_t *out, unsigned size, uint64_t value);
uint64_t commonack_get_be(const uint8_t *in, unsigned size);

/* seal.c */
bool commonack_tag_is_right(const commonack_config *config, const uint8_t *body, size_t size,
                            unsigned tag_size);
void commonack_token(const commonack_config *config, uint8_t out[16], uint8_t kind, uint64_t number,
                     uint64_t round);
#if COMMONACK_DOWNLINKS
/* As commonack_seal_uplink, in any of the forms. A mask that is to be PADDED must be under 2^16. */
size_t commonack_seal_listening(const commonack_config *config, uint64_t number, uint64_t round,
                                uint32_t mask, const uint8_t *payload, size_t size, unsigned form);
/* Decrypts the `size` bytes that follow a message's header. If the tag after them is wrong, it
 * returns false and leaves zeros in `out`. */
bool commonack_open_message(const commonack_config *config, uint64_t number, uint64_t round,
                            const uint8_t *datagram, unsigned header, uint8_t *out, size_t size);
#endif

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
#if COMMONACK_DOWNLINKS
/* As commonack_frame_holds, for any kind of token. */
bool commonack_frame_has(const commonack_config *config, const commonack_frame *frame,
                         uint64_t number, uint8_t kind);
#endif

/* outbox.c. After each of its uplinks, device.c calls either commonack_outbox_test or
 * commonack_outbox_unanswered, once. */
bool commonack_outbox_add(commonack_device *device, const uint8_t *payload, size_t size);
size_t commonack_outbox_uplink(commonack_device *device, uint64_t round);
void commonack_outbox_test(commonack_device *device, const commonack_frame *frame, bool hit,
                           bool gap);
void commonack_outbox_unanswered(commonack_device *device);
/* Makes sure that the oldest `count` numbers are never used again. It gives up the messages that
 * were sent under them, and skips one that only the mailbox has used. */
void commonack_outbox_abandon(commonack_device *device, unsigned count);
#if COMMONACK_DOWNLINKS
/* Sets `sent` to the place of the next new message, whose number the mailbox is about to use. */
void commonack_outbox_lend_number(commonack_device *device);
#endif
#if COMMONACK_SLOW_RADIO
/* The most bytes that the next uplink may have. */
size_t commonack_outbox_longest(const commonack_device *device);
#endif
#if COMMONACK_BACKOFF
/* The transmissions so far of the message that is next to be sent, or 0 if none is. */
unsigned commonack_outbox_tries(const commonack_device *device);
#endif

/* mailbox.c. Here and below, what is not compiled in becomes a macro that does nothing. */
#if COMMONACK_DOWNLINKS
/* A downlink message's first byte, and its bit for a wide identifier. */
enum { MESSAGE = 0x68, WIDE_MESSAGE = 0x10 };
/* What the last uplink was. */
enum { FROM_OUTBOX, POLL, CONFIRMATION };
#define USES_DOWNLINKS(device) ((device)->mailbox.downlinks != NULL)
#define HAS_UPLINKS(device) ((device)->count || (device)->mailbox.asks_left)
#define IS_CONFIRMING(device) ((device)->mailbox.confirming)
#define OUTBOX_SENT_LAST(device) ((device)->mailbox.sent == FROM_OUTBOX)
/* Builds this round's uplink, which is the outbox's, a poll or a confirmation. Returns its size, or
 * 0 for none. */
size_t commonack_mailbox_uplink(commonack_device *device, uint64_t round, uint32_t now);
/* Call the first for each frame that is followed, and then the second if that frame is tested. */
void commonack_mailbox_heard(commonack_device *device, uint32_t now);
void commonack_mailbox_test(commonack_device *device, const commonack_frame *frame, bool hit);
commonack_verdict commonack_mailbox_take(commonack_device *device, const uint8_t *datagram,
                                         size_t size, uint32_t now);
/* How much longer a device that was told of a message waits for it, or 0. */
uint32_t commonack_mailbox_wait(const commonack_device *device, uint32_t now);
#else
#define USES_DOWNLINKS(device) false
#define HAS_UPLINKS(device) ((device)->count != 0)
#define IS_CONFIRMING(device) false
#define OUTBOX_SENT_LAST(device) true
#define commonack_mailbox_uplink(device, round, now) commonack_outbox_uplink(device, round)
#define commonack_mailbox_heard(device, now) (void)0
#define commonack_mailbox_test(device, frame, hit) (void)0
#define commonack_mailbox_wait(device, now) 0u
#endif

/* pacing.c */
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

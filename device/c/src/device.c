/* When to send, and which frame to test (docs/protocol.md, "Timing" and "Following a station").
 *
 * A nonce is a message number and a round, so no such pair may be used twice, and there is no room
 * to remember each pair. So the device sends in no round twice at all. It keeps the spans of rounds
 * that it has sent in, newest first, and starts a new span when the round number jumps. For each
 * span, `span_users` counts the numbers, from the oldest, that may have been used in it. Those are
 * given up when the span has to be forgotten.
 */
#include <string.h>

#include "internal.h"

enum { DEFAULT_MAX_FP_BITS = 2, SILENCE_FOR_REWIND = 8 };
#define RECENT_PAST ((uint32_t)1 << 24)
#define LONGEST_SPAN ((uint32_t)1 << 30)

void COMMONACK_INIT_FOR_LAYOUT(commonack_device *device, const commonack_config *config,
                               const uint8_t random[COMMONACK_RANDOM_BYTES]) {
    memset(device, 0, sizeof *device);
    device->config = config;
    device->oldest = commonack_get_be(random, 5) << 24;
    device->random = (uint32_t)commonack_get_be(random + 5, 4) | 1;
    device->jumped = true;
}

/* The plain name, for callers in other languages. The parentheses keep the header's macro out. */
void(commonack_init)(commonack_device *device, const commonack_config *config,
                     const uint8_t random[COMMONACK_RANDOM_BYTES]) {
    COMMONACK_INIT_FOR_LAYOUT(device, config, random);
}

static uint64_t last_round(const commonack_device *device) {
    return (device->span_first[0] + device->span_length[0] - 1) & ROUND_MASK;
}

/* Sets the deadline to a random time in the first send window that is still open, at least
 * `soonest` rounds after the last frame's. */
static void plan(commonack_device *device, uint32_t now, uint32_t soonest) {
    uint32_t period = device->period, elapsed = now - device->heard_at, ahead, opens, closes;

    /* The last repeat of a poll leaves nothing to send, but its frame is still awaited. */
    device->planned = period && (HAS_UPLINKS(device) || (COMMONACK_DOWNLINKS && device->awaiting));
    if (!device->planned) return;
#if COMMONACK_SLOW_RADIO
    if (device->radio) {
        ahead = (uint32_t)(last_round(device) - device->heard_round);
        commonack_radio_plan(device, now, soonest, device->awaiting ? ahead : 0);
        return;
    }
#endif
    ahead = elapsed / period + 1;
    for (ahead = ahead < soonest ? soonest : ahead;; ahead++) {
        opens = (ahead - 1) * period + (ahead == 1 ? 0 : period * 3 / 10);
        closes = (ahead - 1) * period + (ahead == 1 ? period / 2 : period * 6 / 10);
        if ((int32_t)(closes - elapsed) > 0) break;
    }
    if ((int32_t)(elapsed - opens) > 0) opens = elapsed;
    device->ahead = ahead;
    device->deadline = device->heard_at + opens + commonack_random(&device->random, closes - opens);
}

bool commonack_submit(commonack_device *device, const uint8_t *payload, size_t size, uint32_t now) {
    if (!commonack_outbox_add(device, payload, size)) return false;
    if (!device->planned) plan(device, now, 1);
    return true;
}

#if COMMONACK_DOWNLINKS
void commonack_ask(commonack_device *device, uint32_t now) {
    if (!USES_DOWNLINKS(device) || device->mailbox.asks_left) return;
    device->mailbox.asks_left = (uint8_t)MAX_TX(device);
    if (!device->planned) plan(device, now, 1);
}

static commonack_verdict take_message(commonack_device *device, const uint8_t *datagram,
                                      size_t size, uint32_t now) {
#if COMMONACK_SLOW_RADIO
    /* A radio's next uplink was put off to wait for the message, and may now come sooner. */
    bool was_put_off = device->radio && commonack_mailbox_wait(device, now);
#else
    bool was_put_off = false;
#endif
    commonack_verdict verdict = commonack_mailbox_take(device, datagram, size, now);

    if (verdict == COMMONACK_OK && (was_put_off || !device->planned)) plan(device, now, 1);
    return verdict;
}
#endif

#if HAS_SCHEME(COMMONACK_CONCAT)
/* Whether to refuse the frame because it lists identifiers, which any holder of the group key can
 * forge. Lists are refused for SILENCE_FOR_LISTS rounds after a keyed frame, and always with
 * keyed_only. */
static bool refuses_list(commonack_device *device, const commonack_frame *frame, uint32_t now) {
    uint32_t elapsed = now - device->keyed_at;
    uint32_t left = elapsed < device->keyed_for ? device->keyed_for - elapsed : 0;
    uint32_t anew = frame->scheme == COMMONACK_CONCAT ? 0 : SILENCE_FOR_LISTS * frame->round_ms;

    device->keyed_at = now;
    device->keyed_for = anew > left ? anew : left;
    return !anew && (left || device->config->keyed_only);
}
#else
#define refuses_list(device, frame, now) false
#endif

/* Sets the clock by an authentic frame. Returns false for a stale one, which is ignored. */
static bool follow(commonack_device *device, const commonack_frame *frame, uint32_t now) {
    uint64_t step = (frame->round - device->heard_round) & ROUND_MASK;
    uint32_t period = device->period, elapsed = now - device->heard_at;

    if (period && step != 1 && step != 2) {
        bool rewinds = (-step & ROUND_MASK) < RECENT_PAST;
        if (elapsed < (rewinds ? SILENCE_FOR_REWIND * period : period + period / 2)) return false;
        /* A step forward that fits the elapsed time is only missed frames, so no new span. */
        if (rewinds || step > elapsed / period * 2 + 2) device->jumped = true;
    }
    device->heard_round = frame->round;
    device->heard_at = now;
    device->period = frame->round_ms;
    return true;
}

/* Whether the frame acknowledges the last uplink. It is a macro because this is the deepest call
 * chain, and a function would add to the peak stack use. */
#define holds(device, frame, gap)                                                                  \
    commonack_frame_holds((device)->config, frame, (device)->oldest + (device)->sent, gap)

commonack_verdict commonack_receive(commonack_device *device, const uint8_t *datagram, size_t size,
                                    uint32_t now) {
    commonack_frame frame;
    commonack_verdict verdict;
    unsigned cap = device->config->max_fp_bits ? device->config->max_fp_bits : DEFAULT_MAX_FP_BITS;

#if COMMONACK_BARRING
    if (size && datagram[0] == ANNOUNCEMENT) return commonack_obey(device, datagram, size, now);
#endif
#if COMMONACK_DOWNLINKS
    if (size && (datagram[0] & ~WIDE_MESSAGE) == MESSAGE && USES_DOWNLINKS(device))
        return take_message(device, datagram, size, now);
#endif
    verdict = commonack_read_frame(device->config, datagram, size, &frame);
    if (verdict != COMMONACK_OK) return verdict;
    if (refuses_list(device, &frame, now)) return COMMONACK_UNKEYED;
#if COMMONACK_SLOW_RADIO
    if (device->radio && !commonack_radio_admits(device, frame.scheme != COMMONACK_CONCAT))
        return COMMONACK_UNKEYED;
#endif
    if (!follow(device, &frame, now)) return COMMONACK_STALE;
    commonack_mailbox_heard(device, now);
    if (device->awaiting) {
        uint64_t behind = (last_round(device) - frame.round) & ROUND_MASK;
        /* The frame that opens the uplink's round may arrive late, after the uplink has left. */
        device->awaiting = behind == 1;
        if (!behind && commonack_at_most(frame.false_positive_rate, cap)) {
            bool hit = holds(device, &frame, false);
            bool gap = !hit && device->config->confirm_bits &&
                       (frame.scheme == COMMONACK_CONCAT || holds(device, &frame, true));
            commonack_mailbox_test(device, &frame, hit);
            if (OUTBOX_SENT_LAST(device)) commonack_outbox_test(device, &frame, hit, gap);
        } else if (!device->awaiting && OUTBOX_SENT_LAST(device)) {
            commonack_outbox_unanswered(device);
        }
        if (!device->awaiting) commonack_back_off(device);
    }
    plan(device, now, device->awaiting ? 2 : 1);
    return COMMONACK_OK;
}

/* Reserves a round to send in, by making it the last of the newest span. Returns false if the round
 * may have been used already. */
static bool claim(commonack_device *device, uint64_t round) {
    uint64_t offset = 0;
    unsigned span = COMMONACK_SPANS;

    while (span--) {
        offset = (round - device->span_first[span]) & ROUND_MASK;
        if (offset < device->span_length[span]) return false;
    }
    if (device->jumped || offset >= LONGEST_SPAN) {
        commonack_outbox_abandon(device, device->span_users[COMMONACK_SPANS - 1]);
        for (span = COMMONACK_SPANS - 1; span; span--) {
            device->span_first[span] = device->span_first[span - 1];
            device->span_length[span] = device->span_length[span - 1];
            device->span_users[span] = device->span_users[span - 1];
        }
        device->span_first[0] = round;
        device->span_users[0] = 0;
        device->jumped = false;
        offset = 0;
    }
    device->span_length[0] = (uint32_t)offset + 1;
    return true;
}

static uint32_t until_deadline(const commonack_device *device, uint32_t now) {
    if (!device->planned) return COMMONACK_NEVER;
    return (int32_t)(device->deadline - now) > 0 ? device->deadline - now : 0;
}

/* Whether it is still early enough in the round to send. */
static bool is_in_time(commonack_device *device, uint32_t now) {
    uint32_t into_round = now - device->heard_at - (device->ahead - 1) * device->period;

#if COMMONACK_SLOW_RADIO
    if (device->radio) return commonack_radio_woke(device, now, into_round);
#endif
    return into_round <= device->period * 7 / 10;
}

size_t commonack_poll(commonack_device *device, uint32_t now) {
    uint64_t round = (device->heard_round + device->ahead) & ROUND_MASK;
    size_t size = 0;
    bool in_time;

    if (until_deadline(device, now)) return 0;
    if (device->awaiting) {
        if (OUTBOX_SENT_LAST(device)) commonack_outbox_unanswered(device);
        commonack_back_off(device);
    }
    in_time = is_in_time(device, now);
    /* Claiming a round can give messages up, so what is left is checked on both sides of it. */
    if (HAS_UPLINKS(device) && !commonack_sits_out(device, round) && in_time &&
        claim(device, round) && HAS_UPLINKS(device))
        size = commonack_mailbox_uplink(device, round, now);
    device->awaiting = size != 0;
#if COMMONACK_SLOW_RADIO
    if (size && device->radio) commonack_radio_sent(device, size, now);
#endif
    plan(device, now, device->ahead + 1);
    return size;
}

uint32_t commonack_wait(const commonack_device *device, uint32_t now) {
    uint32_t wait = until_deadline(device, now), for_message = commonack_mailbox_wait(device, now);

#if COMMONACK_SLOW_RADIO
    if (device->radio) wait = MIN(wait, commonack_radio_wait(device, now));
#endif
    return for_message ? MIN(wait, for_message) : wait;
}

void commonack_confirm_now(commonack_device *device) {
    device->rest = 0;
}

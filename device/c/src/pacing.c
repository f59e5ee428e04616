/* The rounds that a device sits out (docs/protocol.md, "Barring" and "Backoff"). */
#include "internal.h"

#if COMMONACK_BARRING
enum { ANNOUNCEMENT_BYTES = 16, TAG = 8, LIFETIME_ROUNDS = 16 };
#define ALL_STEPS ((uint32_t)1 << 16)

commonack_verdict commonack_read_announcement(const commonack_config *config,
                                              const uint8_t *datagram, size_t size,
                                              commonack_announcement *announcement) {
    if (size && datagram[0] != ANNOUNCEMENT) return COMMONACK_FOREIGN;
    if (size != ANNOUNCEMENT_BYTES) return COMMONACK_MALFORMED;
    if (!commonack_tag_is_right(config, datagram, size - TAG, TAG)) return COMMONACK_BAD_TAG;
    announcement->round = commonack_get_be(datagram + 1, 5);
    announcement->steps = (uint32_t)commonack_get_be(datagram + 6, 2) + 1;
    return COMMONACK_OK;
}

commonack_verdict commonack_obey(commonack_device *device, const uint8_t *datagram, size_t size,
                                 uint32_t now) {
    commonack_announcement heard;
    commonack_verdict verdict = commonack_read_announcement(device->config, datagram, size, &heard);
    uint64_t ahead;

    if (verdict != COMMONACK_OK) return verdict;
    /* It must be for the last frame's round, or for a later one that has begun by now. */
    ahead = (heard.round - device->heard_round) & ROUND_MASK;
    if (!device->period || ahead > (now - device->heard_at) / device->period + 1)
        return COMMONACK_STALE;
    device->barred_after = (uint32_t)heard.round;
    device->barred_chance = (uint16_t)(ALL_STEPS - heard.steps);
    return COMMONACK_OK;
}

bool commonack_is_barred(const commonack_device *device, uint64_t round) {
    return device->barred_chance && (uint32_t)round - device->barred_after <= LIFETIME_ROUNDS;
}
#endif

#if COMMONACK_BACKOFF
/* The window for backoff is 4^n rounds after the n-th transmission, up to this n. */
enum { MOST_GROWTHS = 5 };

void commonack_use_backoff(commonack_device *device) {
    device->backs_off = true;
}

void commonack_back_off(commonack_device *device) {
    unsigned tries = commonack_outbox_tries(device);

    if (device->backs_off)
        device->backoff_left =
            (uint16_t)commonack_random(&device->random, 1u << 2 * MIN(tries, MOST_GROWTHS));
}
#endif

#if COMMONACK_BARRING || COMMONACK_BACKOFF
bool commonack_sits_out(commonack_device *device, uint64_t round) {
#if COMMONACK_BACKOFF
    /* The wait is for a message's retransmission, and a confirmation goes ahead of that. */
    if (device->backoff_left && !IS_CONFIRMING(device)) {
        device->backoff_left--;
        return true;
    }
#endif
#if COMMONACK_BARRING
    if (commonack_is_barred(device, round))
        return commonack_random(&device->random, ALL_STEPS) < device->barred_chance;
#endif
    (void)round;
    return false;
}
#endif

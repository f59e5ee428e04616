/* When a device on a slow radio sends, and when it listens (docs/protocol.md, "Slow radios").
 *
 * Times that are not called `now` or `..._at` are counted from the last frame's arrival.
 */
#include "internal.h"

#if COMMONACK_SLOW_RADIO
/* A sleeping device trusts its clock while its drift is at most the round over this. */
enum { TRUSTED_DRIFT = 20 };
#define HOUR ((uint32_t)3600000)
/* The most of the duty cycle that a device may owe, with the uplink that it is sending. */
#define MOST_DEBT (HOUR / 7)
/* A draw is a share, in so many steps. */
enum { STEPS = 256 };

void commonack_use_radio(commonack_device *device, const commonack_radio *radio) {
    device->radio = radio;
    device->draw = (uint8_t)commonack_random(&device->random, STEPS);
}

static uint32_t airtime(const commonack_device *device, size_t size) {
    return device->radio->airtime ? device->radio->airtime(device->config->context, size) : 0;
}

static uint32_t drift_in(const commonack_device *device, uint32_t time) {
    return device->radio->clock_ppm ? time / (1000000 / device->radio->clock_ppm) + 1 : 0;
}

static uint32_t percent_of_round(const commonack_device *device, uint32_t percent) {
    return device->period * percent / 100;
}

/* What an uplink adds to the debt. It is more than its share, to leave room in every hour for the
 * MOST_DEBT that may be open at its end. */
static uint32_t duty_cost(const commonack_device *device, uint32_t length) {
    uint32_t share = device->radio->duty_divisor > 1 ? length * device->radio->duty_divisor : 0;

    return share ? share + share / (MAX(MIN(HOUR / share, 8), 2) - 1) + 1 : 0;
}

static uint32_t debt(const commonack_device *device, uint32_t now) {
    uint32_t since = now - device->sent_at;

    return since < device->debt ? device->debt - since : 0;
}

/* The time until the duty cycle allows an uplink of this length. Without the jitter, devices that
 * have collided come back together, and others gather with them. */
static uint32_t until_free(const commonack_device *device, uint32_t length, uint32_t now) {
    uint32_t cost = duty_cost(device, length), slack = cost < MOST_DEBT ? MOST_DEBT - cost : 0;
    uint32_t allowed = slack - MIN(slack, cost) * device->jitter / STEPS, owed = debt(device, now);

    return owed > allowed ? owed - allowed : 0;
}

/* Plans to listen for the frame of round `expected`, and then for a whole round more. */
static void expect(commonack_device *device, uint32_t expected, uint32_t now) {
    uint32_t elapsed = now - device->heard_at, arrival = expected * device->period;
    uint32_t lead = device->radio->listen_ms + drift_in(device, arrival);
    uint32_t start = arrival > elapsed && arrival - elapsed > lead ? arrival - lead : elapsed;

    device->on_at = device->heard_at + start;
    device->on_for = arrival + device->period + device->period / TRUSTED_DRIFT - start;
}

void commonack_radio_plan(commonack_device *device, uint32_t now, uint32_t soonest,
                          uint32_t awaited) {
    const commonack_radio *radio = device->radio;
    uint32_t period = device->period, elapsed = now - device->heard_at;
    uint32_t length = airtime(device, commonack_outbox_longest(device));
    uint32_t for_duty = until_free(device, length, now);
    uint32_t for_message = commonack_mailbox_wait(device, now);
    uint32_t earliest = elapsed + MAX(for_duty, for_message);
    uint32_t ahead = MAX(earliest / period + 1, soonest), expected = awaited, time;

    device->on_for = 0;
    if (radio->listen_ms) {
        if (!expected && drift_in(device, earliest) > period / TRUSTED_DRIFT)
            expected = (earliest + radio->listen_ms) / period + 1;
        if (expected)
            ahead = MAX(ahead, expected + 2);
        else if (commonack_is_barred(device, device->heard_round + ahead))
            expected = elapsed / period + 1;
        if (expected) expect(device, expected, now);
    }
    for (;; ahead++) {
        bool waits_for_frame = ahead > 1 && (expected || !radio->listen_ms);
        uint32_t usual = ahead == 1 ? 50 : 60;
        uint32_t window = radio->send_window_percent ? radio->send_window_percent : usual;
        uint32_t drift = MIN(drift_in(device, ahead * period), period / TRUSTED_DRIFT);
        uint32_t opens = percent_of_round(device, waits_for_frame ? 30 : 0) + drift;
        uint32_t closes = percent_of_round(device, window) - drift;
        uint32_t room = closes > opens + length ? closes - opens - length : 0;

        time = (ahead - 1) * period + opens + room * device->draw / STEPS;
        if ((int32_t)(time - earliest) >= 0) break;
    }
    device->ahead = ahead;
    device->deadline = device->heard_at + time;
}

bool commonack_radio_woke(commonack_device *device, uint32_t now, uint32_t into_round) {
    uint32_t window = percent_of_round(device, device->radio->send_window_percent);
    uint32_t last = window ? window + (device->period - window) / 8 : percent_of_round(device, 70);
    bool listened_in_vain = device->on_for && (int32_t)(now - device->on_at - device->on_for) >= 0;

    device->draw = (uint8_t)commonack_random(&device->random, STEPS);
    if (listened_in_vain && device->refusals) device->refusals--;
    /* A message may have taken the place of a poll, which needed less of the duty cycle. */
    if (USES_DOWNLINKS(device) &&
        until_free(device, airtime(device, commonack_outbox_longest(device)), now))
        return false;
    /* An uplink that is too long for its window may still start as the window opens. */
    return into_round <= percent_of_round(device, 36) ||
           into_round + airtime(device, commonack_outbox_longest(device)) <= last;
}

void commonack_radio_sent(commonack_device *device, size_t size, uint32_t now) {
    device->debt = debt(device, now) + duty_cost(device, airtime(device, size));
    device->sent_at = now;
    device->jitter = (uint8_t)commonack_random(&device->random, STEPS);
}

bool commonack_radio_admits(commonack_device *device, bool keyed) {
    if (keyed && device->radio->listen_ms) device->refusals = SILENCE_FOR_LISTS;
    return keyed || !device->refusals;
}

/* The time for which the receiver stays on after the last frame, since an announcement may follow. */
static uint32_t stays_on_for(const commonack_device *device, uint32_t now) {
    uint32_t elapsed = now - device->heard_at, listen = device->radio->listen_ms;

    return COMMONACK_BARRING && elapsed < listen ? listen - elapsed : 0;
}

bool commonack_listens(const commonack_device *device, uint32_t now) {
    if (!device->radio || !device->radio->listen_ms) return true;
    if (commonack_mailbox_wait(device, now)) return true;
    if (!device->planned) return HAS_UPLINKS(device);
    return stays_on_for(device, now) || now - device->on_at < device->on_for;
}

uint32_t commonack_radio_wait(const commonack_device *device, uint32_t now) {
    uint32_t stays = stays_on_for(device, now), since = now - device->on_at;

    if (!device->planned || !device->radio->listen_ms) return COMMONACK_NEVER;
    if (stays) return stays;
    if (since < device->on_for) return device->on_for - since;
    return device->on_for && (int32_t)since < 0 ? device->on_at - now : COMMONACK_NEVER;
}
#endif

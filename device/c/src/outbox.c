/* Retransmission and repair (docs/protocol.md, "Repair"). The plain protocol runs the same code,
 * but settles a message as soon as it is acknowledged, so nothing stays held.
 *
 * The window has `count` messages, numbered from `oldest`. A message's `place` is its index in the
 * window, and only `tidy` changes that.
 */
#include <string.h>

#include "internal.h"

/* A message's state. WAITING: to be sent, or sent again. HELD: acknowledged, but still in doubt. */
enum { SETTLED, WAITING, HELD };
enum { MAX_TESTS = 255, EXTRA_ATTEMPTS = 15, CONVINCING_GAPS = 4 };
/* The backoff after a fruitless empty uplink is under 2^BACKOFF_BITS rounds. An uplink is fruitful
 * if it gets a gap, or a hit with an epsilon_fp of at most 2^-FRUITFUL_BITS. */
enum { BACKOFF_BITS = 5, FRUITFUL_BITS = 2 };

static commonack_message *at(commonack_device *device, unsigned place) {
    return &device->messages[place];
}

static unsigned max_tx(const commonack_device *device) {
    return MAX_TX(device);
}

static void finish(commonack_device *device, unsigned place, commonack_outcome outcome) {
    const commonack_config *config = device->config;
    commonack_message *message = at(device, place);

    message->state = SETTLED;
    config->settle(config->context, message->payload, device->oldest + place, outcome);
}

/* Moves the window's first number on by one. */
static void pass_number(commonack_device *device) {
    unsigned i;

    for (i = 0; i < COMMONACK_SPANS; i++)
        if (device->span_users[i]) device->span_users[i]--;
    device->oldest++;
}

/* Notes that this round's uplink has the number of this place. */
static void use_number(commonack_device *device, unsigned place) {
    device->sent = (uint8_t)place;
    if (device->span_users[0] <= place) device->span_users[0] = (uint8_t)(place + 1);
}

/* Slides the window past the settled messages at its start. */
static void tidy(commonack_device *device) {
    unsigned i;

    while (device->count && at(device, 0)->state == SETTLED) {
        for (i = 1; i < device->count; i++)
            memcpy(at(device, i - 1), at(device, i), sizeof(commonack_message));
        pass_number(device);
        device->count--;
    }
    if (!device->count) device->fruitless = device->pause = 0;
}

bool commonack_outbox_add(commonack_device *device, const uint8_t *payload, size_t size) {
    commonack_message *message = at(device, device->count);

    if (device->count == COMMONACK_WINDOW || size > COMMONACK_MAX_PAYLOAD ||
        size + COMMONACK_OVERHEAD > device->config->uplink_size)
        return false;
    memset(message, 0, sizeof *message);
    message->payload = payload;
    message->size = (uint16_t)size;
    message->doubt = commonack_power_of_two(0);
    message->state = WAITING;
    device->count++;
    return true;
}

size_t commonack_outbox_uplink(commonack_device *device, uint64_t round) {
    const uint8_t *payload = NULL;
    commonack_message *own;
    uint32_t mask = 0;
    unsigned place, i;

    for (place = 0; place < device->count && at(device, place)->state != WAITING;) place++;
    device->sent_empty = place == device->count;
    if (device->sent_empty) {
        /* Wait out confirm_after, since a next message would ask about the held ones at no extra
         * cost. With a full window no next message can come, so don't wait. */
        bool rests = device->rest && device->count < COMMONACK_WINDOW;
        if (rests || device->pause) {
            device->rest = (uint16_t)(device->rest - rests);
            device->pause = (uint8_t)(device->pause - (device->pause != 0));
            return 0;
        }
        while (at(device, --place)->state != HELD) continue;
    }
    own = at(device, place);
    if (!device->sent_empty) {
        own->transmissions++;
        device->rest = own->suspicions ? device->rest : device->config->confirm_after;
        /* A zero-length message may have a NULL pointer, which would make an empty uplink. Any
         * other pointer will do. */
        payload = own->size ? own->payload : device->config->uplink;
    }
    for (i = 0; i < place; i++) mask = mask << 1 | (at(device, i)->state == HELD);
    use_number(device, place);
#if COMMONACK_DOWNLINKS
    /* Each uplink with a message listens, unless its mask is too long to be padded. */
    device->mailbox.listening = USES_DOWNLINKS(device) && payload && !(mask >> 16);
    if (device->mailbox.listening)
        return commonack_seal_listening(device->config, device->oldest + place, round, mask,
                                        payload, own->size, PADDED);
#endif
    return commonack_seal_uplink(device->config, device->oldest + place, round, mask, payload,
                                 own->size);
}

/* Updates a message's doubt with one frame, whose epsilon_fp is `rate`. A miss at a rate of 0 is no
 * test. */
static void weigh(commonack_message *message, bool hit, commonack_chance rate) {
    if (!hit && !rate.mantissa) return;
    /* Stop counting at the limit. Only a message that keeps being retransmitted gets this far, and
     * it is given up once it is held. */
    if (message->tests == MAX_TESTS) return;
    message->tests++;
    message->hits = (uint8_t)(message->hits + hit);
    message->doubt =
        commonack_scale(message->doubt, (uint16_t)(message->tests + 1),
                        (uint16_t)(hit ? message->hits : message->tests - message->hits));
    if (hit) {
        message->doubt = commonack_scale(message->doubt, rate.mantissa, 1);
        message->doubt.exponent = (int16_t)(message->doubt.exponent + rate.exponent);
    }
}

/* The evidence that the station has this message. A gap is blamed on the one with the least. */
static int support(const commonack_message *message) {
    return message->hits + 2 * message->suspicions - message->gaps;
}

/* Handles an uplink that gained nothing. A message is given up after L transmissions. An empty
 * uplink is followed by a backoff, and after too many in a row all held messages are given up. */
static void miss(commonack_device *device) {
    unsigned place;

    if (!device->sent_empty) {
        if (at(device, device->sent)->transmissions == max_tx(device))
            finish(device, device->sent, COMMONACK_MAX_TX);
        return;
    }
    device->pause =
        (uint8_t)commonack_random(&device->random, 1u << MIN(device->fruitless, BACKOFF_BITS));
    if (++device->fruitless < MIN(max_tx(device) + EXTRA_ATTEMPTS, 255)) return;
    device->fruitless = device->pause = 0;
    for (place = 0; place < device->count; place++)
        if (at(device, place)->state == HELD) finish(device, place, COMMONACK_UNCONFIRMED);
}

void commonack_outbox_test(commonack_device *device, const commonack_frame *frame, bool hit,
                           bool gap) {
    commonack_message *own = at(device, device->sent), *message;
    unsigned place, suspect = COMMONACK_WINDOW;
    bool fruitful;

    for (place = 0; place <= device->sent; place++) {
        message = at(device, place);
        if (message->state == HELD || message == own)
            weigh(message, hit, frame->false_positive_rate);
        if (message->state != HELD) continue;
        message->gaps = hit ? 0 : (uint8_t)MIN(message->gaps + gap, 255);
        if (suspect == COMMONACK_WINDOW || support(message) < support(at(device, suspect)))
            suspect = place;
    }
    gap = gap && suspect != COMMONACK_WINDOW;
    fruitful = gap || (hit && commonack_at_most(frame->false_positive_rate, FRUITFUL_BITS));
    if (fruitful) device->fruitless = device->pause = 0;
    if (hit || (gap && frame->scheme != COMMONACK_CONCAT)) own->state = HELD;

    message = at(device, suspect);
    if (gap && message->transmissions < max_tx(device)) {
        message->state = WAITING;
        message->suspicions++;
        message->gaps = 0;
    } else if (gap && message->gaps >= CONVINCING_GAPS) {
        finish(device, suspect, COMMONACK_MAX_TX);
    }
    for (place = 0; place <= device->sent; place++) {
        unsigned bits = device->config->confirm_bits;
        message = at(device, place);
        if (message->state != HELD) continue;
        if (!bits || commonack_at_most(message->doubt, bits))
            finish(device, place, COMMONACK_ACKED);
        else if (message->tests == MAX_TESTS)
            finish(device, place, COMMONACK_UNCONFIRMED);
    }
    if (device->sent_empty ? !fruitful : own->state == WAITING) miss(device);
    tidy(device);
}

void commonack_outbox_unanswered(commonack_device *device) {
    miss(device);
    tidy(device);
}

#if COMMONACK_DOWNLINKS
/* The place of the first message that has never been sent, or else of the next to be submitted. */
static unsigned first_new(commonack_device *device) {
    unsigned place = 0;

    while (place < device->count && at(device, place)->transmissions) place++;
    return place;
}

void commonack_outbox_lend_number(commonack_device *device) {
    use_number(device, first_new(device));
}
#endif

void commonack_outbox_abandon(commonack_device *device, unsigned count) {
    unsigned place, sent = count;

#if COMMONACK_DOWNLINKS
    if (count > first_new(device)) sent--;
#endif
    for (place = 0; place < sent; place++)
        if (at(device, place)->state != SETTLED) finish(device, place, COMMONACK_UNCONFIRMED);
    tidy(device);
    /* The last number was only lent. Nothing that is left in the window has been sent, so those
     * messages can all move to the next number. */
    if (sent < count) pass_number(device);
}

#if COMMONACK_BACKOFF
unsigned commonack_outbox_tries(const commonack_device *device) {
    unsigned place;

    for (place = 0; place < device->count; place++)
        if (device->messages[place].state == WAITING) return device->messages[place].transmissions;
    return 0;
}
#endif

#if COMMONACK_SLOW_RADIO
size_t commonack_outbox_longest(const commonack_device *device) {
    unsigned place;

    for (place = 0; place < device->count; place++)
        if (device->messages[place].state == WAITING)
            return COMMONACK_OVERHEAD + (size_t)device->messages[place].size;
    return COMMONACK_OVERHEAD;
}
#endif

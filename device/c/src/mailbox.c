/* Messages from the station to this device (docs/protocol.md, "Downlink messages").
 *
 * A message answers an uplink that listens, and is sealed with that uplink's number and round. The
 * mailbox remembers the last two such uplinks, and forgets each once it or a later one has been
 * answered, so a replay finds nothing to open it with.
 *
 * The mailbox also has uplinks of its own, which are called asks here: a confirmation after the
 * application has kept a message, and a poll after commonack_ask. `asks_left` counts their repeats.
 */
#include "internal.h"

#if COMMONACK_DOWNLINKS
/* A message's header ends with the round's low bits and the id. Two tags follow its payload. */
enum { ROUND_BYTES = 2, ID_BYTES = 4, TAGS_BYTES = 12 };
/* A message is taken for this many rounds after the uplink that it answers. */
enum { ANSWER_ROUNDS = 2 };

void commonack_use_downlinks(commonack_device *device, const commonack_downlinks *downlinks) {
    device->mailbox.downlinks = downlinks;
}

static void remember_uplink(commonack_mailbox *box, uint64_t number, uint64_t round, uint32_t now) {
    box->numbers[1] = box->numbers[0];
    box->rounds[1] = box->rounds[0];
    box->sent_at[1] = box->sent_at[0];
    box->numbers[0] = number;
    box->rounds[0] = round;
    box->sent_at[0] = now;
    box->answerable = box->answerable ? 2 : 1;
}

size_t commonack_mailbox_uplink(commonack_device *device, uint64_t round, uint32_t now) {
    commonack_mailbox *box = &device->mailbox;
    size_t size = 0;

    box->listening = false;
    box->sent = FROM_OUTBOX;
    /* A confirmation goes ahead of the outbox, and a poll only when that has nothing to send. */
    if (device->count && !box->confirming) size = commonack_outbox_uplink(device, round);
    if (!size && box->asks_left) {
        commonack_outbox_lend_number(device);
        size = commonack_seal_listening(device->config, device->oldest + device->sent, round,
                                        box->confirming ? box->kept_id : 0, NULL, 0,
                                        box->confirming ? CONFIRMS : PADDED);
        box->listening = true;
        box->sent = box->confirming ? CONFIRMATION : POLL;
        if (!--box->asks_left) box->confirming = false;
    }
    if (box->listening) remember_uplink(box, device->oldest + device->sent, round, now);
    return size;
}

void commonack_mailbox_heard(commonack_device *device, uint32_t now) {
    commonack_mailbox *box = &device->mailbox;

    box->told = false;
    /* Old uplinks are forgotten here, since they would look recent again once the clock wraps. */
    if ((int32_t)(now - box->sent_at[0]) > (int32_t)(ANSWER_ROUNDS * device->period))
        box->answerable = 0;
}

void commonack_mailbox_test(commonack_device *device, const commonack_frame *frame, bool hit) {
    commonack_mailbox *box = &device->mailbox;
    bool is_list = HAS_SCHEME(COMMONACK_CONCAT) && frame->scheme == COMMONACK_CONCAT;
    bool answered = hit, has_notice;

    if (!box->listening) return;
    has_notice = commonack_frame_has(device->config, frame, box->numbers[0], NOTICE);
    if (box->sent == POLL)
        answered =
            is_list || commonack_frame_has(device->config, frame, box->numbers[0], GAP_TOKEN);
    /* A list has no notices, so a message may follow any list that answers. */
    box->told = is_list ? answered : has_notice;
    if (!answered) return;
    box->confirming = false;
    if (!has_notice) box->asks_left = 0;
}

uint32_t commonack_mailbox_wait(const commonack_device *device, uint32_t now) {
    uint32_t elapsed = now - device->heard_at, longest = device->period / 2;

    return device->mailbox.told && elapsed < longest ? longest - elapsed : 0;
}

/* Hands an authentic message to the application, unless that has kept it already. */
static void deliver(commonack_device *device, uint32_t id, size_t size) {
    commonack_mailbox *box = &device->mailbox;
    const commonack_downlinks *downlinks = box->downlinks;
    bool kept = id == box->kept_id ||
                downlinks->receive(device->config->context, id, downlinks->buffer, size);

    if (kept) box->kept_id = id;
    box->confirming = kept;
    box->asks_left = (uint8_t)(kept ? MAX_TX(device) : 0);
    /* The last uplink's frame may still come. It must not pass for the confirmation's answer. */
    box->listening = box->told = false;
}

commonack_verdict commonack_mailbox_take(commonack_device *device, const uint8_t *datagram,
                                         size_t size, uint32_t now) {
    commonack_mailbox *box = &device->mailbox;
    commonack_verdict verdict = COMMONACK_STALE;
    unsigned device_bytes = datagram[0] & WIDE_MESSAGE ? 8 : 4;
    unsigned header = 1 + device_bytes + ROUND_BYTES + ID_BYTES, i;
    uint64_t addressee;
    uint32_t id;
    uint16_t short_round;

    if (size < header + TAGS_BYTES) return COMMONACK_MALFORMED;
    size -= header + TAGS_BYTES;
    addressee = commonack_get_be(datagram + 1, device_bytes);
    short_round = (uint16_t)commonack_get_be(datagram + 1 + device_bytes, ROUND_BYTES);
    id = (uint32_t)commonack_get_be(datagram + header - ID_BYTES, ID_BYTES);
    if (size > COMMONACK_MAX_PAYLOAD || !id || (device_bytes == 8 && !(addressee >> 32)))
        return COMMONACK_MALFORMED;
    if (addressee != device->config->id) return COMMONACK_FOREIGN;
    if (size > box->downlinks->buffer_size) return COMMONACK_UNSUPPORTED;

    /* After a jump of the round both uplinks may have the same low bits, so each is tried. */
    for (i = 0; i < box->answerable; i++) {
        if ((uint16_t)box->rounds[i] != short_round) continue;
        if (now - box->sent_at[i] > ANSWER_ROUNDS * device->period) continue;
        verdict = COMMONACK_BAD_TAG;
        if (commonack_open_message(device->config, box->numbers[i] ^ id, box->rounds[i], datagram,
                                   header, box->downlinks->buffer, size)) {
            box->answerable = (uint8_t)i;
            deliver(device, id, size);
            return COMMONACK_OK;
        }
    }
    return verdict;
}
#endif

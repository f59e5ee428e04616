/* libFuzzer's target. Its input is datagrams, each after two bytes of length and one of time.
 *
 * The "cipher" of the group key and the downlink key gives zeros, so a tag of zeros is right, and
 * the code behind it is reached.
 */
#include <stdlib.h>
#include <string.h>

#include "commonack.h"

enum { BUFFER_BYTES = 40 };

static unsigned unsettled;
static uint32_t kept_id;

static void aes(void *context, commonack_key key, uint8_t block[16]) {
    (void)context;
    if (key == COMMONACK_GROUP_KEY || key == COMMONACK_DOWNLINK_KEY) memset(block, 0, 16);
}

static void settle(void *context, const uint8_t *payload, uint64_t number, commonack_outcome how) {
    (void)context, (void)payload, (void)number, (void)how;
    if (!unsettled--) abort();
}

/* Keeps a message unless its first byte is odd. */
static bool receive(void *context, uint32_t id, const uint8_t *payload, size_t size) {
    (void)context;
    if (!id || id == kept_id || size > BUFFER_BYTES) abort();
    if (size && payload[0] & 1) return false;
    kept_id = id;
    return true;
}

static uint32_t airtime(void *context, size_t size) {
    (void)context;
    return 50 * (uint32_t)size;
}

int LLVMFuzzerTestOneInput(const uint8_t *data, size_t size);

int LLVMFuzzerTestOneInput(const uint8_t *data, size_t size) {
    static const uint8_t RANDOM[COMMONACK_RANDOM_BYTES] = {1, 2, 3, 4, 5, 6, 7, 8, 9};
    static const commonack_radio RADIO = {airtime, 3000, 100, 100, 85};
    uint8_t uplink[COMMONACK_OVERHEAD + 1];
    commonack_config config = {42, aes, settle, NULL, NULL, sizeof uplink,
                               1,  3,   12,     1,    true, false};
    uint8_t buffer[BUFFER_BYTES];
    commonack_downlinks downlinks = {receive, NULL, sizeof buffer};
    commonack_device device;
    commonack_frame frame;
    uint32_t now = UINT32_MAX - 500;

    config.uplink = uplink;
    downlinks.buffer = buffer;
    commonack_init(&device, &config, RANDOM);
    if (size % 2) commonack_use_backoff(&device);
    if (size % 3 == 0) commonack_use_radio(&device, &RADIO);
    if (size % 5) commonack_use_downlinks(&device, &downlinks);
    unsettled = kept_id = 0;
    while (size >= 3) {
        size_t length = (size_t)(data[0] & 7) << 8 | data[1];
        uint8_t *copy;

        length = length < size - 3 ? length : size - 3;
        copy = malloc(length);
        memcpy(copy, data + 3, length);
        if (data[0] & 8 && length >= 16) memset(copy + length - 8, 0, 8);
        if (data[0] & 16) unsettled += commonack_submit(&device, RANDOM, 1, now);
        if (data[0] & 32) commonack_ask(&device, now);
        /* Also past the cap on false positives, which the device would stop at. */
        if (commonack_read_frame(&config, copy, length, &frame) == COMMONACK_OK)
            commonack_frame_holds(&config, &frame, data[2], data[0] & 32);
        commonack_receive(&device, copy, length, now);
        commonack_listens(&device, now);
        if (commonack_wait(&device, now) != COMMONACK_NEVER)
            commonack_poll(&device, now += commonack_wait(&device, now));
        now += (uint32_t)data[2] << (data[0] >> 6) * 8;
        free(copy);
        data += length + 3;
        size -= length + 3;
    }
    return 0;
}

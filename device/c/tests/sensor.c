/* Firmware that always has a message, and speaks hex lines to `commonack bridge`. It repairs, and
 * takes its keys from `commonack keys device --c-header device_keys.h`. */
#include <string.h>

#include "boards/board.h"
#include "device_keys.h"

static const char DIGITS[] = "0123456789abcdef";
static const uint8_t MESSAGE[] = {'M', '0'};
static uint8_t keys[3][16] = COMMONACK_DEVICE_KEYS;
static uint8_t uplink[sizeof MESSAGE + COMMONACK_OVERHEAD];
static commonack_device device;

static void settle(void *context, const uint8_t *payload, uint64_t number, commonack_outcome how) {
    (void)context, (void)payload, (void)number, (void)how;
}

static const commonack_config config = {
    .id = COMMONACK_DEVICE_ID, .aes = board_aes, .settle = settle, .context = keys,
    .uplink = uplink, .uplink_size = sizeof uplink, .confirm_bits = 30,
};

/* Anything else than a frame's line gives bytes with a wrong tag, which the library discards. */
static void take(int character) {
    static uint8_t frame[COMMONACK_MAX_FRAME];
    static size_t digits;
    const char *digit = strchr(DIGITS, character);

    if (character == '\n') {
        commonack_receive(&device, frame, digits / 2, board_millis());
        digits = 0;
    } else if (digit && digits < 2 * sizeof frame) {
        frame[digits / 2] = (uint8_t)(frame[digits / 2] << 4 | (digit - DIGITS));
        digits++;
    }
}

int main(void) {
    uint8_t random[COMMONACK_RANDOM_BYTES];
    size_t size, i;
    int character;

    board_start();
    for (i = 0; i < sizeof random; i++) random[i] = board_random();
    commonack_init(&device, &config, random);
    for (;; board_doze()) {
        while ((character = board_get()) >= 0) take(character);
        commonack_submit(&device, MESSAGE, sizeof MESSAGE, board_millis());
        size = commonack_poll(&device, board_millis());
        for (i = 0; i < 2 * size; i++)
            board_put((uint8_t)DIGITS[uplink[i / 2] >> (i % 2 ? 0 : 4) & 15]);
        if (size) board_put('\n');
    }
}

/* usage: puppet KEYS RANDOM MAX_TX CONFIRM_BITS CONFIRM_AFTER BACKOFF [RADIO...]
 *
 * RADIO is the ms on the air for each byte, and then the numbers of a commonack_radio, in order.
 *
 * A device in virtual time, for the fault simulation. A line is a letter, a time and hex: s
 * submits, r receives, p polls and a asks for a downlink message. d turns downlinks on, with a byte
 * that says whether the application keeps them, and two for its buffer's size.
 *
 * The answer is a line for each outcome and each downlink message, and then one with the call's
 * result, the time to wait, whether the receiver is on, and any uplink.
 */
#include <inttypes.h>
#include <stdio.h>
#include <stdlib.h>
#include <string.h>

#include "../example/keys.h"

static void settle(void *context, const uint8_t *payload, uint64_t number, commonack_outcome how) {
    (void)context;
    printf("settled %" PRIu64 " %d\n", number, (int)how);
    free((void *)(uintptr_t)payload);
}

static uint32_t ms_a_byte;

static uint32_t airtime(void *context, size_t size) {
    (void)context;
    return ms_a_byte * (uint32_t)size;
}

static void print_hex(const uint8_t *bytes, size_t size) {
    while (size--) printf("%02x", *bytes++);
    printf("\n");
}

static commonack_downlinks downlinks;
static bool keeps;

static bool receive(void *context, uint32_t id, const uint8_t *payload, size_t size) {
    (void)context;
    printf("received %" PRIu32 " ", id);
    print_hex(payload, size);
    return keeps;
}

/* The buffer has just the size that is asked for, so that the sanitizer sees any write past it. */
static bool use_downlinks(commonack_device *device, const commonack_config *config,
                          const uint8_t settings[3]) {
    keeps = settings[0];
    free(downlinks.buffer);
    downlinks.receive = receive;
    downlinks.buffer_size = (uint16_t)(settings[1] << 8 | settings[2]);
    downlinks.buffer = calloc(downlinks.buffer_size, 1);
    commonack_use_downlinks(device, &downlinks);
    return keys_derive_downlink(config->context, config);
}

/* The buffer is wiped after a message is taken, so anything in it is plaintext that was refused. */
static commonack_verdict hear(commonack_device *device, const uint8_t *datagram, size_t size,
                              uint32_t now) {
    commonack_verdict verdict = commonack_receive(device, datagram, size, now);
    size_t i;

    for (i = 0; i < downlinks.buffer_size; i++) {
        if (verdict != COMMONACK_OK && downlinks.buffer[i]) abort();
        downlinks.buffer[i] = 0;
    }
    return verdict;
}

int main(int count, char **arguments) {
    static uint8_t uplink[COMMONACK_MAX_PAYLOAD + COMMONACK_OVERHEAD];
    static commonack_config config;
    static commonack_device device;
    static commonack_radio radio;
    static keys own_keys;
    static char line[4096];
    uint8_t random[COMMONACK_RANDOM_BYTES];

    if ((count != 7 && count != 12) || !keys_parse(&own_keys, &config.id, arguments[1])) return 2;
    from_hex(arguments[2], random, sizeof random);
    config.max_tx = (uint8_t)atoi(arguments[3]);
    config.confirm_bits = (uint8_t)atoi(arguments[4]);
    config.confirm_after = (uint16_t)atoi(arguments[5]);
    config.aes = keys_encrypt;
    config.settle = settle;
    config.context = &own_keys;
    config.uplink = uplink;
    config.uplink_size = sizeof uplink;
    commonack_init(&device, &config, random);
    if (atoi(arguments[6])) commonack_use_backoff(&device);
    if (count > 7) {
        ms_a_byte = (uint32_t)atoi(arguments[7]);
        radio.airtime = airtime;
        radio.listen_ms = (uint32_t)atoi(arguments[8]);
        radio.clock_ppm = (uint16_t)atoi(arguments[9]);
        radio.duty_divisor = (uint16_t)atoi(arguments[10]);
        radio.send_window_percent = (uint8_t)atoi(arguments[11]);
        commonack_use_radio(&device, &radio);
    }

    while (fgets(line, sizeof line, stdin)) {
        char *rest;
        uint32_t now = (uint32_t)strtoul(line + 2, &rest, 10);
        size_t size = strlen(rest + 1) / 2, result = 0;
        uint8_t *bytes = malloc(size);

        from_hex(rest + 1, bytes, size);
        switch (line[0]) {
        case 's': result = commonack_submit(&device, bytes, size, now); break;
        case 'r': result = hear(&device, bytes, size, now); break;
        case 'd': result = use_downlinks(&device, &config, bytes); break;
        case 'a': commonack_ask(&device, now); break;
        default: result = commonack_poll(&device, now);
        }
        if (line[0] != 's' || !result) free(bytes);
        printf("%zu %" PRIu32 " %d ", result, commonack_wait(&device, now),
               commonack_listens(&device, now));
        print_hex(uplink, line[0] == 'p' ? result : 0);
        fflush(stdout);
    }
    return 0;
}

/* usage: puppet KEYS RANDOM MAX_TX CONFIRM_BITS CONFIRM_AFTER BACKOFF [RADIO...]
 *
 * RADIO is the ms on the air for each byte, and then the numbers of a commonack_radio, in order.
 *
 * A device in virtual time, for the fault simulation. A line is a letter, a time and hex: s
 * submits, r receives and p polls. The answer is a line for each outcome, and then one with the
 * call's result, the time to wait, whether the receiver is on, and any uplink.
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
        size_t size = strlen(rest + 1) / 2, result, i;
        uint8_t *bytes = malloc(size);

        from_hex(rest + 1, bytes, size);
        result = line[0] == 's'   ? commonack_submit(&device, bytes, size, now)
                 : line[0] == 'r' ? commonack_receive(&device, bytes, size, now)
                                  : commonack_poll(&device, now);
        if (line[0] != 's' || !result) free(bytes);
        printf("%zu %" PRIu32 " %d ", result, commonack_wait(&device, now),
               commonack_listens(&device, now));
        for (i = 0; line[0] == 'p' && i < result; i++) printf("%02x", uplink[i]);
        printf("\n");
        fflush(stdout);
    }
    return 0;
}

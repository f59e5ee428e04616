/* Firmware that makes the library's calls for a test on another machine, which has the vectors.
 *
 * A request on the serial port is a letter, a 2-byte length and the arguments. Its answer is any
 * events, and then a line of numbers in hex. tests/c/calls.py has the other side.
 */
#include <string.h>

#include "boards/board.h"

static uint8_t request[COMMONACK_MAX_FRAME + 64], keys[4][16];
static const uint8_t *next, *end;
static uint8_t uplink[COMMONACK_MAX_PAYLOAD + COMMONACK_OVERHEAD];
static uint8_t datagram[sizeof request], messages[16][8];
static size_t datagram_size, submitted;
static commonack_config config;
static commonack_device device;
static uint32_t now;

static uint8_t read_byte(void) {
    int byte;
    while ((byte = board_get()) < 0) continue;
    return (uint8_t)byte;
}

static uint64_t take(unsigned size) {
    uint64_t value = 0;
    while (size--) value = value << 8 | *next++;
    return value;
}

static void put_digits(uint64_t value, unsigned digits) {
    while (digits--) board_put((uint8_t) "0123456789abcdef"[value >> 4 * digits & 15]);
}

static void put_number(uint64_t value) {
    board_put(' ');
    put_digits(value, 16);
}

static void put_bytes(const uint8_t *bytes, size_t size) {
    board_put(' ');
    while (size--) put_digits(*bytes++, 2);
}

static void settle(void *context, const uint8_t *payload, uint64_t number, commonack_outcome how) {
    (void)context, (void)payload;
    board_put('S');
    put_number(number);
    put_number(how);
    board_put('\n');
}

static bool receive(void *context, uint32_t id, const uint8_t *payload, size_t size) {
    (void)context;
    board_put('M');
    put_number(id);
    put_bytes(payload, size);
    board_put('\n');
    return true;
}

/* Turns downlinks on, with the uplink's buffer as theirs, and asks for one. */
static void ask(void) {
    static const commonack_downlinks DOWNLINKS = {receive, uplink, sizeof uplink};

    commonack_downlink_key(&config, keys[COMMONACK_DOWNLINK_KEY]);
    commonack_use_downlinks(&device, &DOWNLINKS);
    commonack_ask(&device, now);
}

static void seal_uplink(void) {
    uint64_t number = take(8), round = take(5);
    uint32_t mask = (uint32_t)take(4);
    const uint8_t *payload = take(1) ? NULL : next;

    put_bytes(uplink,
              commonack_seal_uplink(&config, number, round, mask, payload, (size_t)(end - next)));
}

static void test_frame(void) {
    commonack_frame frame;
    commonack_verdict verdict;
    uint64_t number;

    config.accept_short_tags = take(1) != 0;
    number = take(8);
    put_number(verdict = commonack_read_frame(&config, datagram, datagram_size, &frame));
    if (verdict != COMMONACK_OK) return;
    put_number(frame.round);
    put_number(frame.k);
    put_number(frame.round_ms);
    put_number(frame.false_positive_rate.mantissa);
    put_number((uint16_t)-frame.false_positive_rate.exponent);
    put_number(commonack_frame_holds(&config, &frame, number, false));
    put_number(commonack_frame_holds(&config, &frame, number, true));
}

static void read_announcement(void) {
    commonack_announcement found = {0, 0};

    put_number(commonack_read_announcement(&config, datagram, datagram_size, &found));
    put_number(found.round);
    put_number(found.steps);
}

static void start_device(void) {
    config.accept_short_tags = false;
    config.max_tx = (uint8_t)take(1);
    config.confirm_bits = (uint8_t)take(1);
    now = (uint32_t)take(4);
    submitted = 0;
    commonack_init(&device, &config, next);
}

/* Lets virtual time pass, and reports each uplink with its time. */
static void run_until(uint32_t time) {
    uint32_t wait;
    size_t size;

    while ((wait = commonack_wait(&device, now)) < time - now) {
        if (!(size = commonack_poll(&device, now += wait))) continue;
        board_put('U');
        put_number(now);
        put_bytes(uplink, size);
        board_put('\n');
    }
    now = time;
}

static void submit(void) {
    uint8_t *message = messages[submitted++];

    memcpy(message, next, (size_t)(end - next));
    commonack_submit(&device, message, (size_t)(end - next), now);
}

static void answer(uint8_t letter) {
    switch (letter) {
    case 'K': config.id = take(8), memcpy(keys, next, 3 * sizeof keys[0]); break;
    case 'D': memcpy(datagram, next, datagram_size = (size_t)(end - next)); break;
    case 'U': seal_uplink(); break;
    case 'Q':
        commonack_seal_request(&config, next, uplink);
        put_bytes(uplink, COMMONACK_REQUEST_BYTES);
        break;
    case 'F': test_frame(); break;
    case 'A': read_announcement(); break;
    case 'I': start_device(); break;
    case 'W': run_until((uint32_t)take(4)); break;
    case 'M': submit(); break;
    case 'P': ask(); break;
    case 'R': put_number(commonack_receive(&device, datagram, datagram_size, now)); break;
    default: board_stop();
    }
    board_put('\n');
}

int main(void) {
    config.aes = board_aes;
    config.settle = settle;
    config.context = keys;
    config.uplink = uplink;
    config.uplink_size = sizeof uplink;
    board_start();
    for (;;) {
        uint8_t letter = read_byte();
        size_t size = (size_t)read_byte() << 8, i;

        size |= read_byte();
        for (i = 0; i < size; i++) request[i] = read_byte();
        next = request;
        end = request + size;
        answer(letter);
    }
}

/* A device on POSIX. Each line of standard input is a message, and gets a JSON line back. */
#define _DEFAULT_SOURCE
#include <getopt.h>
#include <inttypes.h>
#include <poll.h>
#include <stdio.h>
#include <stdlib.h>
#include <time.h>
#include <unistd.h>

#include "keys.h"
#include "radio.h"

static const char USAGE[] =
    "usage: device --key-file FILE [--station ADDR:PORT] [--group ADDR:PORT] [--serial PORT]\n"
    "              [--repair] [--backoff] [--max-tx L] [--loss P]\n"
    "              [--send-window SHARE] [--sleep MS]\n"
    "FILE is from `commonack keys device`. --loss discards that share of what arrives.\n"
    "With --sleep, the receiver is on only from MS before a frame that the device needs.\n";
enum { SYNC_TIMEOUT_MS = 30000 };

/* The library doesn't copy a message, so each stays here until it is settled. Numbers are
 * consecutive and the window moves in order, so the line being read never overwrites one. */
static uint8_t lines[COMMONACK_WINDOW + 1][COMMONACK_MAX_PAYLOAD];
static size_t submitted, settled, line_size;
static bool line_is_whole, input_ended;

static uint32_t now(void) {
    struct timespec time;
    clock_gettime(CLOCK_MONOTONIC, &time);
    return (uint32_t)((uint64_t)time.tv_sec * 1000 + (uint64_t)time.tv_nsec / 1000000);
}

static void fail(int status, const char *problem) {
    fprintf(stderr, "%s\n", problem);
    exit(status);
}

static void settle(void *context, const uint8_t *payload, uint64_t number, commonack_outcome how) {
    static const char *const REASONS[] = {"null", "\"max_tx\"", "\"unconfirmed\""};

    (void)context, (void)payload;
    printf("{\"outcome\":\"%s\",\"reason\":%s,\"boot\":\"%010" PRIx64 "\",\"seq\":%" PRIu64 "}\n",
           how == COMMONACK_ACKED ? "acked" : "gave_up", REASONS[how], number >> 24,
           number & 0xFFFFFF);
    fflush(stdout);
    settled++;
}

static uint8_t *current_line(void) {
    return lines[submitted % (COMMONACK_WINDOW + 1)];
}

static void read_input(void) {
    uint8_t next = 0;

    input_ended = read(STDIN_FILENO, &next, 1) != 1;
    line_is_whole = input_ended ? line_size != 0 : next == '\n';
    if (input_ended || line_is_whole) return;
    if (line_size == COMMONACK_MAX_PAYLOAD) fail(2, "a line is over 1200 bytes");
    current_line()[line_size++] = next;
}

static bool listens(const commonack_device *device) {
#if COMMONACK_SLOW_RADIO
    return commonack_listens(device, now());
#else
    return device != NULL;
#endif
}

static void use_radio(commonack_device *device, double window, int sleep_ms) {
#if COMMONACK_SLOW_RADIO
    static commonack_radio slow;

    if ((window && (window < 0.5 || window > 0.99)) || sleep_ms < 0) fail(2, USAGE);
    slow.send_window_percent = (uint8_t)(100 * window + 0.5);
    slow.listen_ms = (uint32_t)sleep_ms;
    slow.clock_ppm = 100;
    commonack_use_radio(device, &slow);
#else
    (void)device, (void)window, (void)sleep_ms;
    fail(2, "--send-window and --sleep: this build lacks COMMONACK_SLOW_RADIO");
#endif
}

static void run(commonack_device *device, const commonack_config *config, radio *link,
                double loss) {
    uint32_t started = now();
    bool synchronised = false;

    while (!input_ended || line_is_whole || settled < submitted) {
        struct pollfd ready[2] = {{0, POLLIN, 0}, {STDIN_FILENO, POLLIN, 0}};
        uint32_t wait = commonack_wait(device, now());
        uint8_t frame[COMMONACK_MAX_FRAME];
        size_t size;

        ready[0].fd = link->in;
        poll(ready, input_ended || line_is_whole ? 1 : 2, wait > 1000 ? 1000 : (int)wait);
        if (ready[1].revents) read_input();
        if (ready[0].revents) {
            int got = radio_receive(link, frame);
            if (got < 0) fail(1, "the link has closed");
            if (got && listens(device) && drand48() >= loss)
                synchronised |=
                    commonack_receive(device, frame, (size_t)got, now()) == COMMONACK_OK;
        } else if ((size = commonack_poll(device, now())) != 0) {
            /* Poll only when no frame is waiting, so that an unread frame is not taken for lost. */
            radio_send(link, config->uplink, size);
        }
        if (line_is_whole && commonack_submit(device, current_line(), line_size, now())) {
            submitted++;
            line_size = 0;
            line_is_whole = false;
        }
        /* The wait for a first frame starts with the first message, since a device may sleep. */
        if (!submitted && !listens(device)) started = now();
        if (!synchronised && now() - started > SYNC_TIMEOUT_MS)
            fail(1, "no frames heard; check --group, the key, and that the scheme is not enum");
    }
}

int main(int count, char **arguments) {
    static const struct option OPTIONS[] = {
        {"key-file", 1, 0, 'k'}, {"station", 1, 0, 's'}, {"group", 1, 0, 'g'},
        {"serial", 1, 0, 'p'},   {"repair", 0, 0, 'r'},  {"max-tx", 1, 0, 'm'},
        {"loss", 1, 0, 'l'},     {"backoff", 0, 0, 'b'}, {"send-window", 1, 0, 'w'},
        {"sleep", 1, 0, 'z'},    {0, 0, 0, 0},
    };
    static uint8_t uplink[COMMONACK_MAX_PAYLOAD + COMMONACK_OVERHEAD];
    static commonack_config config;
    static commonack_device device;
    static keys own_keys;
    static radio link;
    static char key_text[1024];
    const char *key_file = "", *station = "127.0.0.1:17440", *group = "239.255.74.40:17441";
    const char *serial = NULL;
    uint8_t random[COMMONACK_RANDOM_BYTES];
    double loss = 0, window = 0;
    bool backoff = false;
    int option, max_tx = 5, sleep_ms = 0;
    FILE *file;

    while ((option = getopt_long(count, arguments, "", OPTIONS, NULL)) != -1) {
        switch (option) {
        case 'k': key_file = optarg; break;
        case 's': station = optarg; break;
        case 'g': group = optarg; break;
        case 'p': serial = optarg; break;
        case 'r': config.confirm_bits = 30; break;
        case 'b': backoff = true; break;
        case 'm': max_tx = atoi(optarg); break;
        case 'l': loss = atof(optarg); break;
        case 'w': window = atof(optarg); break;
        case 'z': sleep_ms = atoi(optarg); break;
        default: fail(2, USAGE);
        }
    }
    if (optind < count || !*key_file || max_tx < 1 || max_tx > 255) fail(2, USAGE);
    file = fopen(key_file, "r");
    if (!file || !fread(key_text, 1, sizeof key_text - 1, file) ||
        !keys_parse(&own_keys, &config.id, key_text))
        fail(2, "--key-file: cannot read one device's keys; `commonack keys device` exports them");
    fclose(file);
    if (!(serial ? radio_open_serial(&link, serial) : radio_open_udp(&link, station, group))) {
        perror(serial ? serial : "--station or --group");
        return 2;
    }

    config.aes = keys_encrypt;
    config.settle = settle;
    config.context = &own_keys;
    config.uplink = uplink;
    config.uplink_size = sizeof uplink;
    config.max_tx = (uint8_t)max_tx;
    if (getentropy(random, sizeof random)) fail(1, "no source of randomness");
    commonack_init(&device, &config, random);
#if COMMONACK_BACKOFF
    if (backoff) commonack_use_backoff(&device);
#else
    if (backoff) fail(2, "--backoff: this build lacks COMMONACK_BACKOFF");
#endif
    if (window || sleep_ms) use_radio(&device, window, sleep_ms);
    run(&device, &config, &link, loss);
    return 0;
}

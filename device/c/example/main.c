/* A device on POSIX. Each line of standard input is a message, and gets a JSON line back. */
#define _DEFAULT_SOURCE
#include <getopt.h>
#include <inttypes.h>
#include <poll.h>
#include <signal.h>
#include <stdio.h>
#include <stdlib.h>
#include <time.h>
#include <unistd.h>

#include "inbox.h"
#include "keys.h"
#include "radio.h"

static const char USAGE[] =
    "usage: device --key-file FILE [--station ADDR:PORT] [--group ADDR:PORT] [--serial PORT]\n"
    "              [--repair] [--backoff] [--max-tx L] [--loss P]\n"
    "              [--send-window SHARE] [--sleep MS] [--receive FILE [--poll SECONDS]]\n"
    "The key file is from `commonack keys device`. --loss discards that share of what arrives.\n"
    "With --sleep, the receiver is on only from MS before a frame that the device needs.\n"
    "--receive appends the station's messages to FILE. --poll asks for them whenever the device\n"
    "has sent nothing for SECONDS, from 0.001 to 1000000, and runs until a signal.\n";
#define SYNC_TIMEOUT_MS 30000u
#define LONGEST_WAIT_MS 1000u

/* The library doesn't copy a message, so each stays here until it is settled. Numbers are
 * consecutive and the window moves in order, so the line being read never overwrites one. */
static uint8_t lines[COMMONACK_WINDOW + 1][COMMONACK_MAX_PAYLOAD];
static size_t submitted, settled, line_size;
static bool line_is_whole, input_ended;

/* The file of --receive or -1, and the interval of --poll or 0. */
static int inbox = -1;
static uint32_t poll_ms;
static volatile sig_atomic_t stopped;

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

#if COMMONACK_DOWNLINKS
static uint64_t own_id;

static bool keep(void *context, uint32_t id, const uint8_t *payload, size_t size) {
    (void)context;
    if (inbox_append(inbox, own_id, id, payload, size)) return true;
    perror("--receive: declined a message");
    return false;
}

static void stop(int signal_number) {
    stopped = signal_number;
}

static void use_downlinks(commonack_device *device, const commonack_config *config,
                          const char *path) {
    static uint8_t buffer[COMMONACK_MAX_PAYLOAD];
    static const commonack_downlinks DOWNLINKS = {keep, buffer, sizeof buffer};

    if ((inbox = inbox_open(path)) < 0) {
        perror(path);
        exit(2);
    }
    own_id = config->id;
    if (!keys_derive_downlink(config->context, config)) fail(1, "cannot set the downlink key");
    commonack_use_downlinks(device, &DOWNLINKS);
    if (poll_ms) {
        signal(SIGINT, stop);
        signal(SIGTERM, stop);
    }
}

/* Asks for a message if that is due at `*due_at`. Returns the time until it is next due. */
static uint32_t ask_if_due(commonack_device *device, uint32_t *due_at) {
    uint32_t time = now();

    if ((int32_t)(*due_at - time) <= 0) {
        commonack_ask(device, time);
        *due_at = time + poll_ms;
    }
    return *due_at - time;
}
#else
#define use_downlinks(device, config, path) \
    fail(2, "--receive: this build lacks COMMONACK_DOWNLINKS")
#define ask_if_due(device, due_at) (*(due_at))
#endif

static bool has_work(const commonack_device *device) {
    if (poll_ms) return !stopped;
    if (!input_ended || line_is_whole || settled < submitted) return true;
    /* A downlink message may follow the last ACK, and then needs its confirmation. */
    return inbox >= 0 && commonack_wait(device, now()) != COMMONACK_NEVER;
}

static void run(commonack_device *device, const commonack_config *config, radio *link,
                double loss) {
    uint32_t started = now(), ask_at = started;
    bool synchronised = false;

    while (has_work(device)) {
        enum { FRAMES, REPLIES, INPUT, SOURCES };
        struct pollfd ready[SOURCES] = {{-1, POLLIN, 0}, {-1, POLLIN, 0}, {-1, POLLIN, 0}};
        uint32_t until_ask = poll_ms ? ask_if_due(device, &ask_at) : COMMONACK_NEVER;
        uint32_t wait = commonack_wait(device, now());
        uint8_t frame[COMMONACK_MAX_FRAME];
        size_t size;

        ready[FRAMES].fd = link->in;
        if (inbox >= 0 && !link->serial) ready[REPLIES].fd = link->out;
        if (!input_ended && !line_is_whole) ready[INPUT].fd = STDIN_FILENO;
        if (wait > until_ask) wait = until_ask;
        poll(ready, SOURCES, (int)(wait > LONGEST_WAIT_MS ? LONGEST_WAIT_MS : wait));
        if (ready[INPUT].revents) read_input();
        if (ready[FRAMES].revents || ready[REPLIES].revents) {
            int got = ready[FRAMES].revents ? radio_receive(link, frame)
                                            : radio_receive_reply(link, frame);
            if (got < 0) fail(1, "the link has closed");
            if (got && listens(device) && drand48() >= loss)
                synchronised |=
                    commonack_receive(device, frame, (size_t)got, now()) == COMMONACK_OK;
        } else if ((size = commonack_poll(device, now())) != 0) {
            /* Poll only when no frame is waiting, so that an unread frame is not taken for lost. */
            radio_send(link, config->uplink, size);
            ask_at = now() + poll_ms;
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

static uint32_t poll_interval(const char *text) {
    char *end;
    double seconds = strtod(text, &end);

    if (*end || !(seconds >= 0.001 && seconds <= 1e6)) fail(2, USAGE);
    return (uint32_t)(1000 * seconds + 0.5);
}

int main(int count, char **arguments) {
    static const struct option OPTIONS[] = {
        {"key-file", 1, 0, 'k'}, {"station", 1, 0, 's'}, {"group", 1, 0, 'g'},
        {"serial", 1, 0, 'p'},   {"repair", 0, 0, 'r'},  {"max-tx", 1, 0, 'm'},
        {"loss", 1, 0, 'l'},     {"backoff", 0, 0, 'b'}, {"send-window", 1, 0, 'w'},
        {"sleep", 1, 0, 'z'},    {"receive", 1, 0, 'i'}, {"poll", 1, 0, 'a'},
        {0, 0, 0, 0},
    };
    static uint8_t uplink[COMMONACK_MAX_PAYLOAD + COMMONACK_OVERHEAD];
    static commonack_config config;
    static commonack_device device;
    static keys own_keys;
    static radio link;
    static char key_text[1024];
    const char *key_file = "", *station = "127.0.0.1:17440", *group = "239.255.74.40:17441";
    const char *serial = NULL, *receive = NULL;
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
        case 'i': receive = optarg; break;
        case 'a': poll_ms = poll_interval(optarg); break;
        default: fail(2, USAGE);
        }
    }
    if (optind < count || !*key_file || max_tx < 1 || max_tx > 255) fail(2, USAGE);
    if (poll_ms && !receive) fail(2, "--poll needs --receive, for the messages that it asks for");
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
    if (receive) use_downlinks(&device, &config, receive);
    run(&device, &config, &link, loss);
    return 0;
}

/* usage: vectors FILE. Checks the library against the conformance vectors. */
#define _DEFAULT_SOURCE
#include <cjson/cJSON.h>
#include <math.h>
#include <stdio.h>
#include <stdlib.h>
#include <string.h>
#include <sys/socket.h>
#include <unistd.h>

#include "../example/keys.h"
#include "../example/radio.h"
#include "../src/internal.h"

static const char *const VERDICTS[] = {
    "ok", "malformed", "foreign", "bad_tag", "short_tag", "unkeyed", "stale", "ok", "unsupported",
};
static const cJSON *root;
static commonack_config config;
static unsigned passed, failed;

static const cJSON *member(const cJSON *object, const char *name) {
    return cJSON_GetObjectItemCaseSensitive(object, name);
}

static const char *text(const cJSON *object, const char *name) {
    return cJSON_IsString(member(object, name)) ? member(object, name)->valuestring : "";
}

static bool is(const cJSON *object, const char *name, const char *value) {
    return !strcmp(text(object, name), value);
}

static uint64_t hex_number(const cJSON *object, const char *name) {
    return strtoull(text(object, name), NULL, 16);
}

/* Of exactly its size, so that AddressSanitizer sees a read past the end. */
static uint8_t *bytes_of(const cJSON *object, const char *name, size_t *size) {
    uint8_t *bytes = malloc(*size = strlen(text(object, name)) / 2);
    from_hex(text(object, name), bytes, *size);
    return bytes;
}

static void expect(const cJSON *vector, bool holds, const char *what) {
    if (!holds) printf("%s: wrong %s\n", text(vector, "name"), what);
    passed += holds;
    failed += !holds;
}

static void become(const char *device) {
    const cJSON *entry;

    cJSON_ArrayForEach (entry, member(root, "devices")) {
        if (is(entry, "device", device)) {
            char *file = cJSON_Print(entry);
            if (!keys_parse(config.context, &config.id, file)) abort();
            free(file);
            return;
        }
    }
    abort();
}

static void expect_bytes(const cJSON *vector, const char *name, const uint8_t *made,
                         size_t made_size) {
    size_t size;
    uint8_t *wanted = bytes_of(vector, name, &size);

    expect(vector, size == made_size && !memcmp(wanted, made, size), name);
    free(wanted);
}

static void check_uplink(const cJSON *vector) {
    size_t size;
    uint8_t *payload = bytes_of(vector, "payload", &size);

    become(text(vector, "device"));
    size = commonack_seal_uplink(&config, hex_number(vector, "number"), hex_number(vector, "round"),
                                 (uint32_t)hex_number(vector, "mask"),
                                 cJSON_IsNull(member(vector, "payload")) ? NULL : payload, size);
    expect_bytes(vector, "hex", config.uplink, size);
    free(payload);
}

static void check_request(const cJSON *vector) {
    uint8_t cookie[COMMONACK_COOKIE_BYTES], request[COMMONACK_REQUEST_BYTES];

    become(text(vector, "device"));
    from_hex(text(vector, "cookie"), cookie, sizeof cookie);
    commonack_seal_request(&config, cookie, request);
    expect_bytes(vector, "hex", request, sizeof request);
}

static void check_contents(const cJSON *vector, const uint8_t *datagram, size_t size) {
    double rate = member(vector, "false_positive_rate")->valuedouble, own_rate;
    const cJSON *test;
    commonack_frame frame;

    cJSON_ArrayForEach (test, member(vector, "tests")) {
        uint64_t number = hex_number(test, "number");
        const char *result = "other_segment";

        become(text(test, "device"));
        if (commonack_read_frame(&config, datagram, size, &frame) == COMMONACK_OK)
            result = commonack_frame_holds(&config, &frame, number, false)  ? "hit"
                     : commonack_frame_holds(&config, &frame, number, true) ? "gap"
                                                                            : "miss";
        expect(vector, is(test, "result", result), "result");
    }
    commonack_read_frame(&config, datagram, size, &frame);
    own_rate = ldexp(frame.false_positive_rate.mantissa, frame.false_positive_rate.exponent);
    expect(vector, own_rate >= rate * (1 - 1e-7) && own_rate <= rate * 1.002,
           "false_positive_rate");
    expect(vector, frame.round == hex_number(vector, "round"), "round");
    expect(vector, frame.k == member(vector, "k")->valueint, "k");
    expect(vector, frame.round_ms == member(vector, "round_ms")->valuedouble, "round_ms");
}

static void check_frame(const cJSON *vector) {
    size_t size;
    uint8_t *datagram = bytes_of(vector, "hex", &size);
    commonack_frame frame;
    const char *verdict;

    config.accept_short_tags = cJSON_IsTrue(member(vector, "accept_short_tags"));
    verdict = VERDICTS[commonack_read_frame(&config, datagram, size, &frame)];
    if (is(vector, "scheme", "enum")) {
        expect(vector, !strcmp(verdict, "unsupported"), "verdict");
    } else {
        expect(vector, is(vector, "verdict", verdict), "verdict");
        if (!strcmp(verdict, "ok")) check_contents(vector, datagram, size);
    }
    free(datagram);
}

static void check_announcement(const cJSON *vector) {
    size_t size;
    uint8_t *datagram = bytes_of(vector, "hex", &size);
    commonack_announcement found;
    commonack_frame frame;
    commonack_verdict verdict = commonack_read_announcement(&config, datagram, size, &found);

    expect(vector, is(vector, "verdict", VERDICTS[verdict]), "verdict");
    if (verdict == COMMONACK_OK) {
        double probability = member(vector, "probability")->valuedouble;
        expect(vector, found.round == hex_number(vector, "round"), "round");
        expect(vector, ldexp(found.steps, -16) == probability, "probability");
    }
    verdict = commonack_read_frame(&config, datagram, size, &frame);
    expect(vector, verdict != COMMONACK_OK, "verdict as a frame");
    free(datagram);
}

static void check_downlink_key(const cJSON *entry) {
    uint8_t key[16];

    become(text(entry, "device"));
    commonack_downlink_key(&config, key);
    expect_bytes(entry, "downlink_key", key, sizeof key);
}

static void check_listening_uplink(const cJSON *vector) {
    bool confirms = !cJSON_IsNull(member(vector, "confirms"));
    size_t size;
    uint8_t *payload = bytes_of(vector, "payload", &size);

    become(text(vector, "device"));
    size = commonack_seal_listening(
        &config, hex_number(vector, "number"), hex_number(vector, "round"),
        (uint32_t)hex_number(vector, confirms ? "confirms" : "mask"),
        cJSON_IsNull(member(vector, "payload")) ? NULL : payload, size,
        confirms ? CONFIRMS : PADDED);
    expect_bytes(vector, "hex", config.uplink, size);
    free(payload);
}

static void check_notice(const cJSON *vector) {
    uint64_t number = hex_number(vector, "number");
    size_t size;
    uint8_t notice[16], *datagram = bytes_of(vector, "hex", &size);
    commonack_frame frame;
    bool told;

    become(text(vector, "device"));
    commonack_token(&config, notice, NOTICE, number, hex_number(vector, "round"));
    expect_bytes(vector, "notice", notice, sizeof notice);
    if (commonack_read_frame(&config, datagram, size, &frame) != COMMONACK_OK) abort();
    told = commonack_frame_has(&config, &frame, number, NOTICE);
    expect(vector, told == cJSON_IsTrue(member(vector, "told")), "told");
    free(datagram);
}

/* What the application was last given. */
static uint32_t received_id;
static size_t received_size;

static bool receive(void *context, uint32_t id, const uint8_t *payload, size_t size) {
    (void)context, (void)payload;
    received_id = id;
    received_size = size;
    return true;
}

static void check_message(const cJSON *vector) {
    static const uint8_t RANDOM[COMMONACK_RANDOM_BYTES] = {0};
    static uint8_t buffer[COMMONACK_MAX_PAYLOAD];
    static const commonack_downlinks DOWNLINKS = {receive, buffer, sizeof buffer};
    size_t size;
    uint8_t *datagram = bytes_of(vector, "hex", &size);
    commonack_device device;
    commonack_verdict verdict;

    become(text(vector, "device"));
    if (!keys_derive_downlink(config.context, &config)) abort();
    commonack_init(&device, &config, RANDOM);
    commonack_use_downlinks(&device, &DOWNLINKS);
    /* As if it had just sent the vector's uplink. */
    device.mailbox.numbers[0] = hex_number(vector, "number");
    device.mailbox.rounds[0] = hex_number(vector, "round");
    device.mailbox.answerable = 1;
    received_id = 0;
    verdict = commonack_receive(&device, datagram, size, 0);
    if (is(vector, "field", "relay_tag")) {
        /* The library leaves that tag to relays, as a device may. */
        expect(vector, verdict == COMMONACK_OK, "verdict");
    } else {
        expect(vector, is(vector, "verdict", VERDICTS[verdict]), "verdict");
        expect(vector, received_id == hex_number(vector, "id"), "id");
        if (received_id) expect_bytes(vector, "payload", buffer, received_size);
    }
    free(datagram);
}

/* The library has no sockets, so this is the example's part. */
static void check_path_challenge(const cJSON *vector) {
    static radio own_radio;
    size_t size;
    uint8_t reply[COMMONACK_MAX_FRAME], *datagram = bytes_of(vector, "hex", &size);
    int ends[2];
    ssize_t replied;

    if (socketpair(AF_UNIX, SOCK_DGRAM, 0, ends) || send(ends[1], datagram, size, 0) < 0) abort();
    own_radio.out = ends[0];
    own_radio.responses = 1;
    radio_receive_reply(&own_radio, reply);
    replied = recv(ends[1], reply, sizeof reply, MSG_DONTWAIT);
    expect_bytes(vector, "response", reply, replied < 0 ? 0 : (size_t)replied);
    close(ends[0]);
    close(ends[1]);
    free(datagram);
}

int main(int count, char **arguments) {
    static char file[1 << 20];
    static uint8_t uplink[COMMONACK_MAX_PAYLOAD + COMMONACK_OVERHEAD];
    static keys own_keys;
    const cJSON *vector;
    FILE *in = count == 2 ? fopen(arguments[1], "r") : NULL;

    if (!in || !fread(file, 1, sizeof file - 1, in) || !(root = cJSON_Parse(file))) return 2;
    fclose(in);
    config.aes = keys_encrypt;
    config.context = &own_keys;
    config.uplink = uplink;
    become(text(member(root, "devices")->child, "device"));
    /* A device only makes uplinks and requests, so the invalid ones are not for it. */
    cJSON_ArrayForEach (vector, member(root, "uplinks")) {
        if (is(vector, "verdict", "ok")) check_uplink(vector);
    }
    cJSON_ArrayForEach (vector, member(root, "requests")) {
        if (is(vector, "verdict", "ok")) check_request(vector);
    }
    cJSON_ArrayForEach (vector, member(root, "frames")) check_frame(vector);
    cJSON_ArrayForEach (vector, member(root, "announcements")) check_announcement(vector);
    cJSON_ArrayForEach (vector, member(root, "devices")) {
        if (member(vector, "downlink_key")) check_downlink_key(vector);
    }
    cJSON_ArrayForEach (vector, member(root, "listening_uplinks")) {
        if (is(vector, "verdict", "ok")) check_listening_uplink(vector);
    }
    cJSON_ArrayForEach (vector, member(root, "notices")) check_notice(vector);
    cJSON_ArrayForEach (vector, member(root, "messages")) check_message(vector);
    cJSON_ArrayForEach (vector, member(root, "path_challenges")) check_path_challenge(vector);
    printf("%u passed, %u failed\n", passed, failed);
    return failed || !passed;
}

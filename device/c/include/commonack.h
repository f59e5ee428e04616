/* A commonack device in C99 (docs/c-device.md). It has no heap, no I/O and no clock.
 *
 * Call commonack_submit with messages, commonack_receive with each datagram, and commonack_poll
 * when commonack_wait says so. Times are milliseconds on any clock that counts up, and may wrap.
 *
 * Datagrams are untrusted. All else, the configuration and the pointers included, is trusted.
 * No function may be called for a device while another runs for it, as from a callback.
 */
#ifndef COMMONACK_H
#define COMMONACK_H

#include <stdbool.h>
#include <stddef.h>
#include <stdint.h>

#ifdef __cplusplus
extern "C" {
#endif

/* The schemes' numbers on the wire. */
#define COMMONACK_LE 1
#define COMMONACK_BLOOM 2
#define COMMONACK_HASH 3
#define COMMONACK_CONCAT 4
#define COMMONACK_RIBBON 6

/* The next six settings must be the same for the library and its caller. If they would give
 * commonack_device another layout, the call of commonack_init fails to link.
 *
 * COMMONACK_BARRING: 1 to obey an overloaded station's announcements. COMMONACK_BACKOFF: 1 to have
 * commonack_use_backoff. COMMONACK_SLOW_RADIO: 1 to have commonack_use_radio. COMMONACK_DOWNLINKS:
 * 1 to have commonack_use_downlinks. All are 1 by default, but 0 in a build that sets
 * COMMONACK_SCHEMES, so that a build which was cut down to fit a chip doesn't grow unasked. */
#ifdef COMMONACK_SCHEMES
#define COMMONACK_FULL_BUILD 0
#else
#define COMMONACK_FULL_BUILD 1
#endif
#ifndef COMMONACK_BARRING
#define COMMONACK_BARRING COMMONACK_FULL_BUILD
#endif
#ifndef COMMONACK_BACKOFF
#define COMMONACK_BACKOFF COMMONACK_FULL_BUILD
#endif
#ifndef COMMONACK_SLOW_RADIO
#define COMMONACK_SLOW_RADIO COMMONACK_FULL_BUILD
#endif
#ifndef COMMONACK_DOWNLINKS
#define COMMONACK_DOWNLINKS COMMONACK_FULL_BUILD
#endif

/* Bit n is set if scheme n is compiled in. For only ribbon, use 0x40. */
#ifndef COMMONACK_SCHEMES
#define COMMONACK_SCHEMES 0x5E
#endif

/* The most messages that are unsettled at once, up to 32. Each takes 16 bytes on a 32-bit CPU. */
#ifndef COMMONACK_WINDOW
#define COMMONACK_WINDOW 6
#endif
#if COMMONACK_WINDOW < 1 || COMMONACK_WINDOW > 32
#error "COMMONACK_WINDOW must be from 1 to 32"
#endif

#define COMMONACK_MAX_PAYLOAD 1200
#define COMMONACK_MAX_FRAME 1232
/* The most that an uplink adds to its payload. */
#define COMMONACK_OVERHEAD 31
#define COMMONACK_COOKIE_BYTES 13
#define COMMONACK_REQUEST_BYTES 30
#define COMMONACK_RANDOM_BYTES 9
#define COMMONACK_NEVER UINT32_MAX

typedef enum { COMMONACK_UPLINK_KEY, COMMONACK_TOKEN_KEY, COMMONACK_GROUP_KEY } commonack_key;
/* A fourth key, which `aes` is asked for only after commonack_use_downlinks. It is no member of the
 * enum, so that a switch over the other three stays complete. */
#define COMMONACK_DOWNLINK_KEY ((commonack_key)3)

typedef enum {
    COMMONACK_ACKED,
    /* The message was given up, though it may still have arrived. MAX_TX: it had max_tx
     * transmissions. UNCONFIRMED: repair could not put it beyond doubt, or it stayed unsettled
     * through too many jumps of the rounds (docs/c-device.md). */
    COMMONACK_MAX_TX,
    COMMONACK_UNCONFIRMED
} commonack_outcome;

/* Why a datagram was discarded, by the names in docs/incidents.md. */
typedef enum {
    COMMONACK_OK,
    COMMONACK_MALFORMED,
    COMMONACK_FOREIGN,
    COMMONACK_BAD_TAG,
    COMMONACK_SHORT_TAG,
    COMMONACK_UNKEYED,
    COMMONACK_STALE,
    /* The frame is valid, but is a segment for other devices. */
    COMMONACK_OTHER_SEGMENT,
    /* The frame's scheme is enum or is not compiled in, or a downlink message is too long for the
     * buffer. */
    COMMONACK_UNSUPPORTED
} commonack_verdict;

/* A device's configuration. It may be in read-only memory, and must outlive the device. A numeric
 * field that has a default takes it when left at zero. */
typedef struct {
    uint64_t id;
    /* Encrypts one block in place with AES-128. The library never holds the keys. */
    void (*aes)(void *context, commonack_key key, uint8_t block[16]);
    /* Called once with each message's outcome, after which its payload may be reused. Under repair,
     * the calls are not always in message order. */
    void (*settle)(void *context, const uint8_t *payload, uint64_t number,
                   commonack_outcome outcome);
    void *context;
    /* Where uplinks are built: at least COMMONACK_OVERHEAD bytes more than the longest message. */
    uint8_t *uplink;
    uint16_t uplink_size;
    /* The rounds that an idle device waits before it confirms with empty uplinks. */
    uint16_t confirm_after;
    /* L, the most transmissions of one message. The default is 5. */
    uint8_t max_tx;
    /* If not 0, turns repair on with a doubt threshold of 2^-confirm_bits; 30 is just under
     * 1e-9. */
    uint8_t confirm_bits;
    /* The cap on false positives: a frame with an epsilon_fp above 2^-max_fp_bits sets the clock,
     * but acknowledges nothing. The default is 2. */
    uint8_t max_fp_bits;
    /* Accept frames whose tag has 4 bytes, not 8. */
    bool accept_short_tags;
    /* Refuse frames that list identifiers, which any holder of the group key can forge. */
    bool keyed_only;
} commonack_config;

#if COMMONACK_SLOW_RADIO
/* What a slow radio needs of a device (docs/protocol.md, "Slow radios"). It may be in read-only
 * memory, and must outlive the device. A field that is left at zero turns its feature off. */
typedef struct {
    /* An uplink's time on the air in ms, rounded up. It is given the config's context, and the size
     * that commonack_poll returns, to which LoRa adds one byte. */
    uint32_t (*airtime)(void *context, size_t size);
    /* If not 0, the device sleeps. The receiver must be on this long before a frame has arrived: for
     * the airtime of all a round's frames, and a margin for the gateway's jitter. */
    uint32_t listen_ms;
    /* How far the clock may be off, in millionths. */
    uint16_t clock_ppm;
    /* The duty cycle is 1 over this: 100 for 1%. */
    uint16_t duty_divisor;
    /* Uplinks are spread over this share of a round, from 50 to 99, and end inside it. */
    uint8_t send_window_percent;
} commonack_radio;
#endif

#if COMMONACK_DOWNLINKS
/* How the application takes messages from the station (docs/protocol.md, "Downlink messages"). It
 * may be in read-only memory, and must outlive the device. */
typedef struct {
    /* Called from commonack_receive with the config's context and an authentic message, whose
     * payload is valid only during the call. Return true once the message is kept, and the device
     * confirms it. Return false to decline, and the station sends it again. After a reset, the last
     * message that was kept may come again with the same id. */
    bool (*receive)(void *context, uint32_t id, const uint8_t *payload, size_t size);
    /* Where messages are decrypted. Any call of commonack_receive may overwrite it, and it must not
     * overlap the datagram. It may be config->uplink, if each uplink has left by the next call. */
    uint8_t *buffer;
    /* A longer message is discarded, and so never confirmed. */
    uint16_t buffer_size;
} commonack_downlinks;
#endif

/* A probability, as mantissa * 2^exponent. It is rounded up, so never below the true value. */
typedef struct {
    uint16_t mantissa;
    int16_t exponent;
} commonack_chance;

/* A frame that commonack_read_frame has checked. It points into the datagram. */
typedef struct {
    uint64_t round;
    const uint8_t *payload;
    uint32_t round_ms;
    commonack_chance false_positive_rate;
    uint16_t bits, k;
    uint8_t scheme, variant;
} commonack_frame;

/* One unsettled message. Its fields are private, as are those of commonack_device. */
typedef struct {
    const uint8_t *payload;
    commonack_chance doubt;
    uint16_t size;
    uint8_t state, transmissions, tests, hits, gaps, suspicions;
} commonack_message;

#if COMMONACK_DOWNLINKS
/* A device's state for downlink messages. Its fields are private too. */
typedef struct {
    /* How many uplinks a message may still answer. The arrays below hold them, newest first. */
    uint8_t answerable;
    /* The polls or confirmations that may still be sent, and what the last uplink was. */
    uint8_t asks_left, sent;
    /* `confirming`: the next uplink is a confirmation. `listening`: the last uplink listens, and no
     * message has come since. `told`: the last frame says that a message may follow it. */
    bool confirming, listening, told;
    const commonack_downlinks *downlinks;
    /* The id of the last message that the application kept, or 0. */
    uint32_t kept_id;
    uint32_t sent_at[2];
    uint64_t numbers[2], rounds[2];
} commonack_mailbox;
#endif

/* How many ranges of rounds a device remembers having sent in, so as never to repeat a nonce. */
#define COMMONACK_SPANS 3

typedef struct {
    uint64_t oldest, heard_round, span_first[COMMONACK_SPANS];
    commonack_message messages[COMMONACK_WINDOW];
    const commonack_config *config;
    uint32_t span_length[COMMONACK_SPANS], heard_at, period, deadline, ahead, random;
#if COMMONACK_SCHEMES >> COMMONACK_CONCAT & 1
    uint32_t keyed_at, keyed_for;
#endif
#if COMMONACK_BARRING
    /* The low 32 bits of the last announcement's round, and the chance in 2^16 of sitting out. */
    uint32_t barred_after;
    uint16_t barred_chance;
#endif
#if COMMONACK_BACKOFF
    uint16_t backoff_left;
    bool backs_off;
#endif
#if COMMONACK_SLOW_RADIO
    const commonack_radio *radio;
    /* The duty cycle's debt at `sent_at`. The receiver is on for `on_for` from `on_at`. */
    uint32_t sent_at, debt, on_at, on_for;
    /* The next uplink's place in its window, which is kept however often the uplink is planned, and
     * its extra wait for the duty cycle. */
    uint8_t draw, jitter;
    /* The whole rounds that a sleeping device must still listen in vain before it takes a list. */
    uint8_t refusals;
#endif
    uint16_t rest;
    uint8_t span_users[COMMONACK_SPANS], count, sent, fruitless, pause;
    bool planned, awaiting, sent_empty, jumped;
#if COMMONACK_DOWNLINKS
    commonack_mailbox mailbox;
#endif
} commonack_device;

/* Sets up a device. `random` must come from a real source of randomness, anew at each start. */
void commonack_init(commonack_device *device, const commonack_config *config,
                    const uint8_t random[COMMONACK_RANDOM_BYTES]);

#if COMMONACK_BACKOFF
/* Makes the device wait a random, growing number of rounds before it sends a message again. Call it
 * after commonack_init. */
void commonack_use_backoff(commonack_device *device);
#endif

#if COMMONACK_SLOW_RADIO
/* Fits the device's timing to a slow radio. Call it after commonack_init, before any message. */
void commonack_use_radio(commonack_device *device, const commonack_radio *radio);

/* Whether the receiver must be on now. It is always true unless the device sleeps. The answer holds
 * for as long as commonack_wait says, or until another call. */
bool commonack_listens(const commonack_device *device, uint32_t now);
#endif

#if COMMONACK_DOWNLINKS
/* Derives the key that `aes` must use for COMMONACK_DOWNLINK_KEY. It is the same at each start. */
void commonack_downlink_key(const commonack_config *config, uint8_t key[16]);

/* Lets the station answer each of the device's messages with one of its own. Call it after
 * commonack_init, once `aes` has the downlink key. */
void commonack_use_downlinks(commonack_device *device, const commonack_downlinks *downlinks);

/* Asks the station whether a message is waiting, with a poll unless one of the device's own
 * messages asks first. It does nothing while the device is still asking or confirming, or before
 * commonack_use_downlinks. */
void commonack_ask(commonack_device *device, uint32_t now);
#endif

/* Queues a message, whose bytes must stay as they are until it is settled. Returns false, and does
 * nothing, if the window is full or the message is too long. */
bool commonack_submit(commonack_device *device, const uint8_t *payload, size_t size, uint32_t now);

/* Handles a received datagram, which may be any bytes. `now` is when it arrived. Returns
 * COMMONACK_OK for a frame that the device followed, an announcement that it obeys or a downlink
 * message that it took, kept or not. Otherwise it returns why the datagram was discarded. */
commonack_verdict commonack_receive(commonack_device *device, const uint8_t *datagram, size_t size,
                                    uint32_t now);

/* Does what is due. Returns the size of an uplink in config->uplink, to be sent at once, or 0 for
 * none. */
size_t commonack_poll(commonack_device *device, uint32_t now);

/* The time until the next poll, or COMMONACK_NEVER. Any of the calls above may change it. For a
 * device that sleeps, it also ends when the receiver must be turned on or off. While a downlink
 * message is expected or being confirmed, it is not COMMONACK_NEVER. */
uint32_t commonack_wait(const commonack_device *device, uint32_t now);

/* Ends an idle device's wait for confirm_after, as before it powers down. */
void commonack_confirm_now(commonack_device *device);

/* The low-level calls below are for firmware that has its own timing. It must itself make sure that
 * no number is sealed twice for one round, which would repeat a nonce.
 *
 * commonack_seal_uplink builds an uplink in config->uplink, and returns its size. A NULL payload
 * makes an empty uplink.
 */
size_t commonack_seal_uplink(const commonack_config *config, uint64_t number, uint64_t round,
                             uint32_t mask, const uint8_t *payload, size_t size);
/* Parses and authenticates a frame. It doesn't check whether the frame is stale. */
commonack_verdict commonack_read_frame(const commonack_config *config, const uint8_t *datagram,
                                       size_t size, commonack_frame *frame);
/* Whether the frame acknowledges this message's token, or with `gap` its gap token. The cap on
 * false positives is not applied. */
bool commonack_frame_holds(const commonack_config *config, const commonack_frame *frame,
                           uint64_t number, bool gap);

#if COMMONACK_BARRING
/* An overloaded station's announcement: after `round`, send with a chance of `steps` in 2^16. */
typedef struct {
    uint64_t round;
    uint32_t steps;
} commonack_announcement;

/* Parses and authenticates an announcement. It doesn't check whether it is stale. */
commonack_verdict commonack_read_announcement(const commonack_config *config,
                                              const uint8_t *datagram, size_t size,
                                              commonack_announcement *announcement);
#endif

/* Builds a request for frames by unicast. `cookie` is from the station's challenge, or NULL for the
 * first request. */
void commonack_seal_request(const commonack_config *config, const uint8_t *cookie,
                            uint8_t request[COMMONACK_REQUEST_BYTES]);

/* The rest is private. A call of commonack_init goes to a function whose name spells out the layout
 * of commonack_device, such as commonack_init_window00110_concat_barring_downlinks. So a caller
 * with other settings than the library's fails to link, and can't have its memory overwritten. A
 * setting may be any expression, so each bit of it is turned into a token first. */
#if COMMONACK_WINDOW & 1
#define COMMONACK_W0 1
#else
#define COMMONACK_W0 0
#endif
#if COMMONACK_WINDOW & 2
#define COMMONACK_W1 1
#else
#define COMMONACK_W1 0
#endif
#if COMMONACK_WINDOW & 4
#define COMMONACK_W2 1
#else
#define COMMONACK_W2 0
#endif
#if COMMONACK_WINDOW & 8
#define COMMONACK_W3 1
#else
#define COMMONACK_W3 0
#endif
#if COMMONACK_WINDOW & 16
#define COMMONACK_W4 1
#else
#define COMMONACK_W4 0
#endif
#if COMMONACK_SCHEMES >> COMMONACK_CONCAT & 1
#define COMMONACK_IF_CONCAT _concat
#else
#define COMMONACK_IF_CONCAT
#endif
#if COMMONACK_BARRING
#define COMMONACK_IF_BARRING _barring
#else
#define COMMONACK_IF_BARRING
#endif
#if COMMONACK_BACKOFF
#define COMMONACK_IF_BACKOFF _backoff
#else
#define COMMONACK_IF_BACKOFF
#endif
#if COMMONACK_SLOW_RADIO
#define COMMONACK_IF_RADIO _radio
#else
#define COMMONACK_IF_RADIO
#endif
#if COMMONACK_DOWNLINKS
#define COMMONACK_IF_DOWNLINKS _downlinks
#else
#define COMMONACK_IF_DOWNLINKS
#endif
#define COMMONACK_JOIN(a, b, c, d, e, f, g, h, i, j)                                               \
    commonack_init_window##a##b##c##d##e##f##g##h##i##j
#define COMMONACK_NAME(a, b, c, d, e, f, g, h, i, j) COMMONACK_JOIN(a, b, c, d, e, f, g, h, i, j)
#define COMMONACK_INIT_FOR_LAYOUT                                                                  \
    COMMONACK_NAME(COMMONACK_W4, COMMONACK_W3, COMMONACK_W2, COMMONACK_W1, COMMONACK_W0,           \
                   COMMONACK_IF_CONCAT, COMMONACK_IF_BARRING, COMMONACK_IF_BACKOFF,                \
                   COMMONACK_IF_RADIO, COMMONACK_IF_DOWNLINKS)
void COMMONACK_INIT_FOR_LAYOUT(commonack_device *device, const commonack_config *config,
                               const uint8_t random[COMMONACK_RANDOM_BYTES]);
#define commonack_init(...) COMMONACK_INIT_FOR_LAYOUT(__VA_ARGS__)

#ifdef __cplusplus
}
#endif

#endif

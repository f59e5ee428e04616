/* A stand-in for a radio: UDP over IPv4, or hex lines on a serial port for `commonack bridge`. */
#ifndef RADIO_H
#define RADIO_H

#include "commonack.h"

typedef struct {
    /* The descriptors to wait on and to send to. */
    int in, out;
    bool serial;
    /* How many path challenges may still be answered. */
    unsigned responses;
    size_t used;
    char line[2 * COMMONACK_MAX_FRAME + 3];
} radio;

/* Both return false, with errno set, if they fail. Addresses are like 127.0.0.1:17440. */
bool radio_open_udp(radio *self, const char *station, const char *group);
bool radio_open_serial(radio *self, const char *path);

void radio_send(radio *self, const uint8_t *datagram, size_t size);

/* Call it when `in` is readable. Returns a datagram's size, 0 for none yet, or -1 at the end. */
int radio_receive(radio *self, uint8_t datagram[COMMONACK_MAX_FRAME]);

/* Over UDP, downlink messages arrive at `out`. Call this when that is readable. It answers a path
 * challenge itself, and returns any other datagram's size, or 0 for none. */
int radio_receive_reply(radio *self, uint8_t datagram[COMMONACK_MAX_FRAME]);

#endif

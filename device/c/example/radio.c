#define _DEFAULT_SOURCE
#include "radio.h"

#include <arpa/inet.h>
#include <errno.h>
#include <fcntl.h>
#include <stdio.h>
#include <string.h>
#include <sys/socket.h>
#include <termios.h>
#include <unistd.h>

#include "keys.h"

/* The check of the return path (docs/protocol.md, "The return path"). */
enum { PATH_CHALLENGE = 0x60, PATH_RESPONSE = 0x50, PATH_BYTES = 9 };
/* Only the last two listening uplinks can be answered, so no more challenges are due. */
enum { MOST_RESPONSES = 2 };

static bool parse_address(const char *text, struct sockaddr_in *address) {
    char host[16];
    unsigned short port = 0;

    memset(address, 0, sizeof *address);
    errno = EINVAL;
    if (sscanf(text, "%15[0-9.]:%5hu", host, &port) != 2) return false;
    address->sin_family = AF_INET;
    address->sin_port = htons(port);
    return inet_pton(AF_INET, host, &address->sin_addr) == 1;
}

bool radio_open_udp(radio *self, const char *station, const char *group) {
    struct sockaddr_in peer, frames, local;
    struct ip_mreq membership;
    socklen_t size = sizeof local;
    int yes = 1;

    if (!parse_address(station, &peer) || !parse_address(group, &frames)) return false;
    self->serial = false;
    self->responses = 0;
    self->out = socket(AF_INET, SOCK_DGRAM, 0);
    self->in = socket(AF_INET, SOCK_DGRAM, 0);
    if (connect(self->out, (struct sockaddr *)&peer, sizeof peer) ||
        getsockname(self->out, (struct sockaddr *)&local, &size))
        return false;
    /* Frames arrive on the interface that leads to the station. */
    membership.imr_multiaddr = frames.sin_addr;
    membership.imr_interface = local.sin_addr;
    return !setsockopt(self->in, SOL_SOCKET, SO_REUSEADDR, &yes, sizeof yes) &&
           !bind(self->in, (struct sockaddr *)&frames, sizeof frames) &&
           !setsockopt(self->in, IPPROTO_IP, IP_ADD_MEMBERSHIP, &membership, sizeof membership);
}

bool radio_open_serial(radio *self, const char *path) {
    struct termios mode;

    self->serial = true;
    self->used = 0;
    self->in = self->out = open(path, O_RDWR | O_NOCTTY);
    if (self->in < 0 || tcgetattr(self->in, &mode)) return false;
    cfmakeraw(&mode);
    /* Print a banner, as firmware might. The bridge doesn't forward lines that aren't uplinks. */
    return !tcsetattr(self->in, TCSAFLUSH, &mode) && dprintf(self->out, "example ready\r\n") > 0;
}

/* Whether an uplink is a confirmation, or has a mask whose upper half is padding. */
static bool is_listening(const uint8_t *uplink) {
    const uint8_t *mask = uplink + (uplink[0] & 1 ? 19 : 15);
    unsigned size_code = uplink[0] >> 1 & 3;

    return uplink[0] & 0x10 || (size_code && !mask[0] && (size_code < 3 || !mask[1]));
}

/* Send errors are ignored: the datagram counts as lost, and the protocol retransmits it. */
void radio_send(radio *self, const uint8_t *datagram, size_t size) {
    char line[sizeof self->line];
    size_t i;

    if (!self->serial) {
        if (is_listening(datagram) && self->responses < MOST_RESPONSES) self->responses++;
        send(self->out, datagram, size, 0);
        return;
    }
    for (i = 0; i < size; i++) sprintf(line + 2 * i, "%02x", datagram[i]);
    dprintf(self->out, "%s\r\n", line);
}

int radio_receive(radio *self, uint8_t datagram[COMMONACK_MAX_FRAME]) {
    char next;

    if (!self->serial) return (int)recv(self->in, datagram, COMMONACK_MAX_FRAME, 0);
    if (read(self->in, &next, 1) != 1) return -1;
    if (next != '\n') {
        if (self->used < sizeof self->line - 1) self->line[self->used++] = next;
        return 0;
    }
    self->line[self->used] = '\0';
    self->used = 0;
    return (int)from_hex(self->line, datagram, COMMONACK_MAX_FRAME);
}

int radio_receive_reply(radio *self, uint8_t datagram[COMMONACK_MAX_FRAME]) {
    ssize_t size = recv(self->out, datagram, COMMONACK_MAX_FRAME, MSG_DONTWAIT);

    /* An error only reports that an earlier uplink found no station. */
    if (size < 0) return 0;
    if (size != PATH_BYTES || datagram[0] != PATH_CHALLENGE) return (int)size;
    if (self->responses) {
        self->responses--;
        datagram[0] = PATH_RESPONSE;
        send(self->out, datagram, PATH_BYTES, 0);
    }
    return 0;
}

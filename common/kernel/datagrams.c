/* A station's work for each datagram: reading a batch from a socket, as Receiver._read in
 * net/receiver.py does, and cutting an uplink into its fields, as wire/uplink.py does. */
#include "module.h"

#include <string.h>

enum { UPLINK = 0x40, HEADER = 15, TAG = 8, MAX_PAYLOAD = 1200, NONCE = 13 };

static uint64_t big_endian(const uint8_t *bytes, size_t size) {
    uint64_t value = 0;

    while (size--) value = value << 8 | *bytes++;
    return value;
}

PyObject *split_usual_uplink(PyObject *module, PyObject *const *arguments, Py_ssize_t count) {
    char *bytes, nonce[NONCE];
    Py_ssize_t size;
    unsigned long long round;

    (void)module;
    if (!require(count == 2, "a datagram and a round are needed") ||
        PyBytes_AsStringAndSize(arguments[0], &bytes, &size))
        return NULL;
    round = PyLong_AsUnsignedLongLong(arguments[1]);
    if (PyErr_Occurred() || !require(round < ROUNDS, "the round is out of range")) return NULL;

    const uint8_t *header = (const uint8_t *)bytes;
    if (size < HEADER + TAG || size > HEADER + TAG + MAX_PAYLOAD || header[0] != UPLINK ||
        big_endian(header + 13, 2) != (round & 0xffff))
        return Py_NewRef(Py_None);
    memcpy(nonce, header + 5, 8);
    for (int i = 0; i < 5; i++) nonce[NONCE - 1 - i] = (char)(round >> 8 * i);

    PyObject *fields[] = {
        PyLong_FromUnsignedLongLong(big_endian(header + 1, 4)),
        PyLong_FromUnsignedLongLong(big_endian(header + 5, 8)),
        PyBytes_FromStringAndSize(nonce, NONCE),
        PyBytes_FromStringAndSize(bytes + HEADER, size - HEADER),
        PyBytes_FromStringAndSize(bytes, HEADER),
    };
    PyObject *result = NULL;
    if (fields[0] && fields[1] && fields[2] && fields[3] && fields[4])
        result = PyTuple_Pack(5, fields[0], fields[1], fields[2], fields[3], fields[4]);
    for (int i = 0; i < 5; i++) Py_XDECREF(fields[i]);
    return result;
}

#ifdef __linux__
#include <arpa/inet.h>
#include <errno.h>
#include <stdlib.h>
#include <sys/socket.h>

/* The datagrams that one system call reads. */
enum { BATCH = 64, LONGEST = 65536 };

typedef union {
    struct sockaddr any;
    struct sockaddr_in v4;
    struct sockaddr_in6 v6;
} address;

/* Room for the packet info of IPv4 or IPv6, aligned as a control message must be. */
typedef union {
    size_t alignment;
    char bytes[64];
} packet_info;

/* The address as the socket module gives it. */
static PyObject *address_tuple(const address *a) {
    char host[INET6_ADDRSTRLEN];

    if (a->any.sa_family == AF_INET)
        return Py_BuildValue("si", inet_ntop(AF_INET, &a->v4.sin_addr, host, sizeof host),
                             ntohs(a->v4.sin_port));
    if (!require(a->any.sa_family == AF_INET6, "the socket is not of IPv4 or IPv6")) return NULL;
    return Py_BuildValue("siII", inet_ntop(AF_INET6, &a->v6.sin6_addr, host, sizeof host),
                         ntohs(a->v6.sin6_port), ntohl(a->v6.sin6_flowinfo), a->v6.sin6_scope_id);
}

/* Keeps a datagram's packet info, if it has any, in the dictionary `asked` under its source. */
static bool note_info(PyObject *asked, PyObject *source, const struct msghdr *m) {
    const struct cmsghdr *first = CMSG_FIRSTHDR(m);

    if (!first || first->cmsg_level == SOL_SOCKET) return true;
    PyObject *info = PyBytes_FromStringAndSize((const char *)CMSG_DATA(first),
                                               (Py_ssize_t)(first->cmsg_len - CMSG_LEN(0)));
    bool fine = info && !PyDict_SetItem(asked, source, info);
    Py_XDECREF(info);
    return fine;
}

/* Appends (datagram, source) pairs. A run of datagrams from one source shares its tuple. */
static bool append_all(PyObject *list, PyObject *asked, const struct mmsghdr *messages, int count) {
    PyObject *source = NULL;
    bool fine = true;

    for (int i = 0; fine && i < count; i++) {
        const struct msghdr *m = &messages[i].msg_hdr;
        if (!i || memcmp(m->msg_name, messages[i - 1].msg_hdr.msg_name, sizeof(address))) {
            Py_XDECREF(source);
            if (!(source = address_tuple(m->msg_name))) return false;
        }
        PyObject *datagram = PyBytes_FromStringAndSize(m->msg_iov->iov_base, messages[i].msg_len);
        PyObject *pair = datagram ? PyTuple_Pack(2, datagram, source) : NULL;
        fine = pair && !PyList_Append(list, pair) && note_info(asked, source, m);
        Py_XDECREF(pair);
        Py_XDECREF(datagram);
    }
    Py_XDECREF(source);
    return fine;
}

PyObject *read_datagrams(PyObject *module, PyObject *arguments) {
    struct mmsghdr messages[BATCH];
    struct iovec buffers[BATCH];
    address sources[BATCH];
    packet_info infos[BATCH];
    PyObject *list, *asked = Py_None;
    int socket, longest, most, count = BATCH;
    bool fine = true;
    char *space;

    (void)module;
    if (!PyArg_ParseTuple(arguments, "O!iii|O", &PyList_Type, &list, &socket, &longest, &most,
                          &asked) ||
        !require(asked == Py_None || PyDict_Check(asked), "a dictionary or None is needed") ||
        !require(longest > 0 && longest <= LONGEST, "the length is out of range"))
        return NULL;
    if (!(space = malloc((size_t)BATCH * (size_t)longest))) return PyErr_NoMemory();
    /* A batch that isn't full has emptied the socket. */
    for (; fine && most > 0 && count == BATCH; most -= BATCH) {
        memset(sources, 0, sizeof sources);
        for (int i = 0; i < BATCH; i++) {
            buffers[i] = (struct iovec){space + i * longest, (size_t)longest};
            messages[i].msg_hdr = (struct msghdr){
                .msg_name = &sources[i], .msg_namelen = sizeof *sources,
                .msg_iov = &buffers[i], .msg_iovlen = 1,
                .msg_control = asked == Py_None ? NULL : &infos[i],
                .msg_controllen = asked == Py_None ? 0 : sizeof *infos,
            };
        }
        count = recvmmsg(socket, messages, most < BATCH ? most : BATCH, MSG_DONTWAIT, NULL);
        if (count >= 0) fine = append_all(list, asked, messages, count);
        else if (errno != EAGAIN) fine = PyErr_SetFromErrno(PyExc_OSError) != NULL;
    }
    free(space);
    return fine ? Py_NewRef(Py_None) : NULL;
}
#endif

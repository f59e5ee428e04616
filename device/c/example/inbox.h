/* The file of --receive, which has a JSON line for each downlink message. */
#ifndef INBOX_H
#define INBOX_H

#include "commonack.h"

/* Opens the file for appending. Returns its descriptor, or -1 with errno set. */
int inbox_open(const char *path);

/* Returns true once the message's line is on the disk. Otherwise it returns false with errno set,
 * and takes back what it wrote. */
bool inbox_append(int file, uint64_t device, uint32_t id, const uint8_t *payload, size_t size);

#endif

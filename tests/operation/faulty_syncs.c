/* Preloaded into a process, this makes its syncs slow or fail. The file that $SYNC_FAULT names holds
 * the milliseconds that each takes, or -1 for a failure. */
#define _GNU_SOURCE
#include <errno.h>
#include <stdio.h>
#include <stdlib.h>
#include <sys/syscall.h>
#include <unistd.h>

static int faulty(long call, int descriptor) {
    FILE *file = fopen(getenv("SYNC_FAULT"), "r");
    int milliseconds = 0;

    if (file) {
        if (fscanf(file, "%d", &milliseconds) != 1) milliseconds = 0;
        fclose(file);
    }
    if (milliseconds < 0) {
        errno = EIO;
        return -1;
    }
    usleep(1000 * milliseconds);
    return syscall(call, descriptor);
}

int fsync(int descriptor) { return faulty(SYS_fsync, descriptor); }

int fdatasync(int descriptor) { return faulty(SYS_fdatasync, descriptor); }

/* A board whose serial port is standard input and output. */
#include <stdio.h>
#include <stdlib.h>

#include "board.h"

void board_start(void) {}

int board_get(void) {
    int byte = getchar();
    if (byte == EOF) exit(1);
    return byte;
}

void board_put(uint8_t byte) {
    putchar(byte);
}

void board_stop(void) {
    exit(0);
}

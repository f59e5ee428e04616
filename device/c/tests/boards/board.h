/* What the test firmware needs of a board. Each other file here is one board, or serves them all. */
#ifndef BOARD_H
#define BOARD_H

#include "commonack.h"

void board_start(void);
/* The next byte from the serial port, or -1 if there is none yet. */
int board_get(void);
void board_put(uint8_t byte);
/* Ends the emulator. */
void board_stop(void);

/* Only the micro:bit has these. board_doze returns within a millisecond, or when a byte comes. */
uint32_t board_millis(void);
uint8_t board_random(void);
void board_doze(void);

/* aes.c. The callback for commonack_config, whose `context` is a uint8_t[3][16] of keys. */
void board_aes(void *context, commonack_key key, uint8_t block[16]);

#endif

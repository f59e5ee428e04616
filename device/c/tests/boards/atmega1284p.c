/* An ATmega1284P, with its first serial port at the highest rate. */
#include <avr/interrupt.h>
#include <avr/io.h>
#include <avr/sleep.h>

#include "board.h"

void board_start(void) {
    UBRR0 = 0;
    UCSR0B = _BV(RXEN0) | _BV(TXEN0);
}

int board_get(void) {
    return bit_is_set(UCSR0A, RXC0) ? UDR0 : -1;
}

void board_put(uint8_t byte) {
    loop_until_bit_is_set(UCSR0A, UDRE0);
    UDR0 = byte;
}

/* simavr ends when the CPU sleeps with nothing to wake it. */
void board_stop(void) {
    cli();
    sleep_mode();
}
